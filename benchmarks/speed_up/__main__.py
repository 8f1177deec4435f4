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
from .peers import KALSEA, PEERS, curve, lowest
from .pictures import draw_curves, draw_worst_images
from .settings import CELLS, EVENINGS, IMG2IMG, PATCHED, ROWS, SHARP, SPEEDS, counts_of

# The targets. Those of ratios are on the mean of a row, and on each of its cells.
SHARP_MEAN, MEAN_OVER_RULE_1, WORST_CELL = 0.7, 1.3, 1.15
LEARNT_MEAN, LEARNT_WORST_CELL = 0.9, 1.3
MAX_ERROR, MOST_OF_THE_CALLS, STATED_FACTOR, NINE_IN_TEN = 0.05, 0.6, 3, 0.9


def _errors(point: Point) -> np.ndarray:
    return np.array([point.paired, point.perceptual])


def _best(cell: Cell, calls: int, peers: Iterable[str] = PEERS) -> list[float]:
    curves = [curve(cell, peer, counts_of(cell)) for peer in peers]
    return [min(lowest(each, name, calls) for each in curves) for name in ("paired", "perceptual")]


def _over_best_peer(cell: Cell, calls: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns our errors and rule 1's."""
    best = _best(cell, calls)
    ours = _errors(on_cell(cell, calls=calls).point) / best
    earlier = _errors(by_rule_1(cell, calls).point) / best
    print(f"{cell.name}, {calls} calls: {ratios(ours)}, by rule 1 {ratios(earlier)}", flush=True)
    return ours, earlier


def _mean_and_worst(name: str, place: int) -> list[str]:
    found = [_over_best_peer(cell, counts_of(cell)[place]) for cell in ROWS[name]]
    ours, earlier = np.swapaxes(found, 0, 1)
    mean_limits = [SHARP_MEAN] * 2 if name == SHARP else MEAN_OVER_RULE_1 * geometric_mean(earlier)
    is_bound = (earlier <= WORST_CELL) | (name == SHARP)
    worst_limits = np.where(((ours > WORST_CELL) & is_bound).any(axis=0), 0, np.inf)
    return [
        f"{ratios(geometric_mean(ours), list(mean_limits))} ({ratios(geometric_mean(earlier))})",
        f"{ratios(ours.max(axis=0), list(worst_limits))} ({ratios(earlier.max(axis=0))})",
    ]


def _without_kalsea(name: str) -> str:
    others = [peer for peer in PEERS if peer != KALSEA]
    found = (
        _errors(on_cell(cell, calls=calls).point) / _best(cell, calls, others)
        for cell in ROWS[name]
        for calls in counts_of(cell)
    )
    return ratios(geometric_mean(found))


def against_peers() -> str:
    rows = (
        [name, *_mean_and_worst(name, 0), *_mean_and_worst(name, 1), _without_kalsea(name)]
        for name in ROWS
    )
    return table(["", "6 calls", "worst", "10 calls", "worst", "both, without KalSea"], rows)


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
    return table(["", "calls", "within it", "worst", "unwarned over 10%"], rows)


def _stated_row(name: str, pairs: Iterable[tuple[float, float | None]]) -> list[object]:
    """An image with no stated figure is a miss, and one that made every call does not count."""
    factors = np.array([real / said if said else np.inf for real, said in pairs if said != 0])
    within = np.mean(np.abs(np.log(factors)) <= np.log(STATED_FACTOR))
    shown = marked(f"{within:.1%}", within < NINE_IN_TEN)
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
        f"**One `learn`** leaves {mean} of the error (target {LEARNT_MEAN}), and {worst} at worst. "
        f"{over} of {len(found)} cells pass {LEARNT_WORST_CELL}."
    )


def main() -> None:
    tables = {
        each.__name__: each for each in (against_peers, max_error, stated_error, learning, flux)
    }
    pictures = {"worst_images": draw_worst_images, "chart": draw_curves}
    parser, parts = argparse.ArgumentParser(description=__doc__), [*tables, *pictures]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    torch.set_num_threads(1)
    logging.disable(logging.INFO)  # ComfyUI's caches log each run
    for name in parser.parse_args().only:
        if name in pictures:
            pictures[name]()
        else:
            publish({name: tables[name]()}, to_docs=True)


if __name__ == "__main__":
    main()
