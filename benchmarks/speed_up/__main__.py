"""Writes Speed Up's tables and pictures in docs/benchmarks.md. An interrupted run carries on."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
import torch

from ..models.zoo import Recipe
from ..reports.tables import geometric_mean, marked, publish, ratios, table
from .cells import Cell, Point
from .evening import jobs
from .flux import flux
from .jobs import Job, Result
from .ours import by_rule_1, on_cell, on_job
from .peers import PEERS, curve, lowest
from .pictures import draw_curves, draw_worst_images
from .settings import CELLS, EVENINGS, IMG2IMG, PATCHED, ROWS, SHARP, SPEEDS, counts_of

# The targets. Those of ratios are on the mean of a row, and on each of its cells.
SHARP_MEAN, MEAN_OVER_RULE_1, WORST_CELL = 0.7, 1.3, 1.15
LEARNT_MEAN, LEARNT_WORST_CELL = 0.9, 1.3
MAX_ERROR, MOST_OF_THE_CALLS, STATED_FACTOR, NINE_IN_TEN = 0.05, 0.6, 3, 0.9


def _errors(point: Point) -> np.ndarray:
    return np.array([point.paired, point.perceptual])


def _over_best_peer(cell: Cell, calls: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns our errors and rule 1's."""
    curves = [curve(cell, peer, counts_of(cell)) for peer in PEERS]
    best = [min(lowest(each, name, calls) for each in curves) for name in ("paired", "perceptual")]
    ours = _errors(on_cell(cell, calls=calls).point) / best
    earlier = _errors(by_rule_1(cell, calls).point) / best
    print(f"{cell.name}, {calls} calls: {ratios(ours)}, by rule 1 {ratios(earlier)}", flush=True)
    return ours, earlier


def _peers_row(name: str, place: int) -> list[str]:
    found = [_over_best_peer(cell, counts_of(cell)[place]) for cell in ROWS[name]]
    ours, earlier = np.swapaxes(found, 0, 1)
    mean_limits = [SHARP_MEAN] * 2 if name == SHARP else MEAN_OVER_RULE_1 * geometric_mean(earlier)
    is_bound = (earlier <= WORST_CELL) | (name == SHARP)
    worst_limits = np.where(((ours > WORST_CELL) & is_bound).any(axis=0), 0, np.inf)
    return [
        f"{name}, `{SPEEDS[place]}`",
        f"{ratios(geometric_mean(ours), list(mean_limits))} ({ratios(geometric_mean(earlier))})",
        f"{ratios(ours.max(axis=0), list(worst_limits))} ({ratios(earlier.max(axis=0))})",
    ]


def against_peers() -> str:
    rows = (_peers_row(*each) for each in product(ROWS, range(2)))
    return table(["÷ best peer", "mean", "worst cell"], rows)


def speeds() -> str:
    """Also draws the worst images."""

    def entry(cells: Sequence[Cell], speed: str) -> str:
        found = [on_cell(cell, speed) for cell in cells]
        share = sum(each.point.calls for each in found) / sum(cell.steps for cell in cells)
        real = np.concatenate([each.real for each in found])
        return f"{share:.2f}: {np.median(real):.1%}/{real.max():.0%}"

    draw_worst_images()
    rows = ([name, *(entry(cells, speed) for speed in SPEEDS)] for name, cells in ROWS.items())
    return table(["", *(f"`{speed}`" for speed in SPEEDS)], rows)


def _evening(recipes: Iterable[Recipe]) -> list[tuple[Job, Result]]:
    return [(job, on_job(job, max_error=MAX_ERROR)) for each in recipes for job in jobs(each)]


def _limit_row(name: str, found: Sequence[tuple[Job, Result]], has_targets: bool) -> list[str]:
    share = sum(result.calls for _, result in found) / sum(job.steps for job, _ in found)
    real = np.array([result.off for _, result in found])
    unwarned = sum(result.off > 2 * MAX_ERROR and not result.has_warned for _, result in found)
    within = np.mean(real <= MAX_ERROR)
    return [
        name,
        marked(f"{share:.2f}", has_targets and share >= MOST_OF_THE_CALLS),
        marked(f"{within:.0%}", within < NINE_IN_TEN),
        f"{real.max():.1%}",
        marked(str(unwarned), unwarned > 0),
    ]


def max_error() -> str:
    rows = [_limit_row(f"`{recipe.name}`", _evening([recipe]), False) for recipe in EVENINGS]
    rows.append(_limit_row("all", _evening(EVENINGS), True))
    return table(["", "calls", "within it", "worst", "over 10%, unwarned"], rows)


def _stated_row(name: str, pairs: Iterable[tuple[float, float | None]]) -> list[object]:
    """An image with no stated figure is a miss, and one that made every call does not count."""
    factors = np.array([real / said if said else np.inf for real, said in pairs if said != 0])
    within = np.mean(np.abs(np.log(factors)) <= np.log(STATED_FACTOR))
    shown = marked(f"{within:.0%}", within < NINE_IN_TEN)
    return [name, len(factors), shown, f"{np.median(factors):.1f}"]


def stated_error() -> str:
    def of_cells(cells: Iterable[Cell]) -> list[tuple[float, float | None]]:
        found = (on_cell(*each) for each in product(cells, SPEEDS))
        return [pair for each in found for pair in zip(each.real, each.stated, strict=True)]

    patched = (on_job(*each) for each in product(PATCHED, SPEEDS[:2]))
    groups = {
        "from noise": of_cells(cell for cell in CELLS if cell not in ROWS[IMG2IMG]),
        IMG2IMG: of_cells(ROWS[IMG2IMG]),
        "guidance patches": [(each.off, each.stated) for each in patched],
        "the evenings": [(each.off, each.stated) for _, each in _evening(EVENINGS)],
    }
    columns = "images", "within it", "median real ÷ stated"
    return table(["", *columns], (_stated_row(*each) for each in groups.items()))


def _over_unlearnt(cell: Cell, calls: int) -> np.ndarray:
    before, after = (_errors(on_cell(cell, calls=calls, learnt=n).point) for n in (0, 1))
    print(f"{cell.name}, {calls} calls, learnt: {ratios(after / before)}", flush=True)
    return after / before


def learning() -> str:
    found = [_over_unlearnt(cell, calls) for cell in CELLS for calls in counts_of(cell)]
    mean = ratios(geometric_mean(found), [LEARNT_MEAN] * 2)
    worst = ratios(np.max(found, axis=0), [LEARNT_WORST_CELL] * 2)
    over = (np.max(found, axis=1) > LEARNT_WORST_CELL).sum()
    return (
        f"**After one `learn`**, the error is {mean} of the first render's, for a target of "
        f"{LEARNT_MEAN}. The worst cell has {worst}, and {over} of {len(found)} are over "
        f"{LEARNT_WORST_CELL}."
    )


def main() -> None:
    tables = speeds, against_peers, max_error, stated_error, learning, flux
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*parts, "chart"], default=[*parts, "chart"])
    torch.set_num_threads(1)
    logging.disable(logging.INFO)  # ComfyUI's caches log each run
    for name in parser.parse_args().only:
        if name == "chart":
            draw_curves()
        else:
            publish({name: parts[name]()}, to_docs=True)


if __name__ == "__main__":
    main()
