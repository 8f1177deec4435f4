"""Writes Speed Up's tables and picture in docs/benchmarks.md. An interrupted run carries on."""

from __future__ import annotations

import argparse
import logging
import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from matplotlib.figure import Figure

from tools.hosts import ROOT

from ..reports.tables import geometric_mean, publish, ratios, table
from .cells import Cell, Point
from .evening import jobs, peer_total, total
from .ours import Scored, on_cell, on_job
from .peers import PEERS, curve, lowest
from .settings import COUNTS, CURVES, EVENINGS, LEARNING_LIMITS, PATCHED, TARGETS, Target

OURS, LEARNT = "Speed Up", "after one `learn`"
DECIBELS, FEWEST_CALLS, STATED_FACTOR = 30, 4, 3
_COLOURS = ("#009e73", "#009e73", "#555555", "#e69f00", "#d55e00", "#0072b2", "#cc79a7")


def _ours(cell: Cell, learnt: int = 0) -> dict[int, Scored]:
    return dict(zip(COUNTS[cell], on_cell(cell, COUNTS[cell], learnt), strict=True))


def _peers(cell: Cell) -> dict[str, list[Point]]:
    return {peer: curve(cell, peer, COUNTS[cell]) for peer in PEERS}


def _over(ours: Point, other: Sequence[float]) -> np.ndarray:
    return np.divide([ours.paired, ours.perceptual], other)


def _over_best_peer(cell: Cell, calls: int) -> np.ndarray:
    curves, measures = _peers(cell).values(), ("paired", "perceptual")
    best = [min(lowest(each, measure, calls) for each in curves) for measure in measures]
    found = _over(_ours(cell)[calls].point, best)
    print(f"{cell.name}, {calls} calls, over the best peer: {ratios(found)}", flush=True)
    return found


def _against(found: Sequence[np.ndarray], limits: tuple[float, float]) -> list[str]:
    """Returns the geometric mean and the worst cell, each followed by its target."""
    mean, worst = limits
    return [
        f"{ratios(geometric_mean(found), [mean] * 2)} ({mean:g})",
        f"{ratios(np.max(found, axis=0), [worst] * 2)} ({worst:g})",
    ]


def _target_row(target: Target) -> list[str]:
    found = [_over_best_peer(cell, n) for cell, counts in target.cells.items() for n in counts]
    return [target.name, *_against(found, target.limits)]


def against_peers() -> str:
    return table(["setting", "mean", "worst"], map(_target_row, TARGETS))


def _over_unlearnt(cell: Cell, calls: int, renders: int) -> np.ndarray:
    before = _ours(cell)[calls].point
    found = _over(_ours(cell, renders)[calls].point, [before.paired, before.perceptual])
    print(f"{cell.name}, {calls} calls, learnt from {renders}: {ratios(found)}", flush=True)
    return found


def learning() -> str:
    rows = []
    for renders in (1, 3):
        found = [_over_unlearnt(cell, n, renders) for cell in COUNTS for n in COUNTS[cell]]
        over = (np.max(found, axis=1) > LEARNING_LIMITS[1]).sum()
        rows.append([renders, *_against(found, LEARNING_LIMITS), f"{over}/{len(found)}"])
    return table(["renders", "mean", "worst", "cells over"], rows)


def _draw_curves() -> None:
    figure = Figure(figsize=(11, 9), layout="constrained")
    panels = figure.subplots(math.ceil(len(CURVES) / 3), 3, sharey=True)
    for panel, (cell, counts) in zip(panels.flat, CURVES.items(), strict=False):
        ours = {f"{OURS}, first render": 0, LEARNT.replace("`", ""): 1}
        curves = {name: [s.point for s in _ours(cell, n).values()] for name, n in ours.items()}
        for (name, points), colour in zip((curves | _peers(cell)).items(), _COLOURS, strict=True):
            style = {"color": colour, "lw": 2.4 if name in ours else 1.2, "ms": 3, "label": name}
            marks = "o--" if ours.get(name) else "o-"
            panel.plot(*np.transpose([(each.calls, each.psnr) for each in points]), marks, **style)
        panel.axhline(DECIBELS, color="#555555", lw=0.8, ls=":")
        panel.set_title(cell.name.replace(", cfg", "\ncfg"), size=10)
        panel.set_xticks(counts, [f"{calls}\n{cell.steps / calls:.1f}×" for calls in counts])
        panel.set(xlim=(counts[0] - 0.5, counts[-1] + 0.5), ylim=(5, 65))
        panel.grid(alpha=0.25)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("model calls, and how many times fewer that is")
    figure.supylabel("PSNR against the render that makes every call, in dB")
    figure.savefig(ROOT / "docs" / "images" / "speed-up.png", dpi=85)


def closeness() -> str:
    """Also draws the curves."""
    _draw_curves()
    rows = []
    for cell in (cell for cell in CURVES if not cell.recipe.distilled_steps):
        found = (_ours(cell, learnt)[FEWEST_CALLS].point.psnr for learnt in (0, 1, 3))
        shown = (f"{each:.1f}" if each >= DECIBELS else f"**{each:.1f}**" for each in found)
        name = cell.name.partition(", cfg")[0].removesuffix(", shift 3")
        rows.append(f"- {name}: {', '.join(shown)}")
    return "\n".join(rows)


def evening() -> str:
    rows = {method: [method] for method in (OURS, *PEERS)}
    for recipe in EVENINGS:
        totals = {OURS: total(recipe, on_job)}
        totals |= {peer: peer_total(recipe, peer, totals[OURS].share) for peer in PEERS}
        for method, each in totals.items():
            calls = f"{each.share:.2f} ({each.dearest:.2f})"
            rows[method] += [calls, f"{each.paired:.3f}/{each.perceptual:.3f}"]
    header = (name for recipe in EVENINGS for name in (f"`{recipe.name}`", "error"))
    return table(["calls", *header], rows.values())


def _stated_row(name: str, pairs: Sequence[tuple[float, float | None]]) -> list[object]:
    """An image with no stated figure counts as a miss."""
    factors = np.array([real / stated if stated else np.inf for real, stated in pairs])
    within = np.mean(np.abs(np.log(factors)) <= np.log(STATED_FACTOR))
    shown = f"{within:.1%}" if within >= 0.9 else f"**{within:.1%}**"
    return [name, len(pairs), shown, f"{np.median(factors):.1f}"]


def stated_error() -> str:
    groups: dict[str, list[tuple[float, float | None]]] = {}
    for name, learnt in (("first renders", 0), (LEARNT, 1)):
        found = (each for cell in COUNTS for each in _ours(cell, learnt).values())
        groups[name] = [pair for each in found for pair in zip(each.real, each.stated, strict=True)]
    evenings = [on_job(job) for recipe in EVENINGS for job in jobs(recipe)]
    patched = [on_job(*each) for each in product(PATCHED, ("balanced", "fast"))]
    for name, results in (("the evenings", evenings), ("guidance patches", patched)):
        groups[name] = [(each.off, each.stated) for each in results]
    columns = "images", "within it", "median real ÷ stated"
    return table(["", *columns], (_stated_row(*each) for each in groups.items()))


def main() -> None:
    tables = against_peers, learning, closeness, evening, stated_error
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    torch.set_num_threads(1)
    logging.disable(logging.INFO)  # ComfyUI's caches log each run
    for name in parser.parse_args().only:
        publish({name: parts[name]()}, to_docs=True)


if __name__ == "__main__":
    main()
