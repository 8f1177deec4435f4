"""Writes Speed Up's tables and picture in docs/benchmarks.md. An interrupted run carries on."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from tools.hosts import ROOT

from ..reports.tables import geometric_mean, publish, ratios, table
from .cells import Cell, Point, point_from
from .ours import Learner
from .peers import PEERS, curve, lowest
from .settings import CURVES, TARGETS, Target

OURS, DRAWS, DECIBELS = "Speed Up", 3, 30
_COLOURS = ("#009e73", "#555555", "#e69f00", "#d55e00", "#0072b2", "#cc79a7")


def _ours(cell: Cell, calls: int) -> Point:
    """The mean over fits on different noises."""
    points = [Learner(cell, draw).outcome(calls).point for draw in range(DRAWS)]
    values = [(each.calls, each.paired, each.perceptual, each.psnr) for each in points]
    return point_from(np.mean(values, axis=0).tolist())


def _curves(cell: Cell, counts: Sequence[int]) -> dict[str, list[Point]]:
    peers = {peer: curve(cell, peer, CURVES.get(cell, counts)) for peer in PEERS}
    return {OURS: [_ours(cell, calls) for calls in counts]} | peers


def _over_best_peer(cell: Cell, counts: Sequence[int]) -> list[np.ndarray]:
    curves, found = _curves(cell, counts), []
    for calls, ours in zip(counts, curves[OURS], strict=True):
        best = [
            min(lowest(curves[peer], measure, calls) for peer in PEERS)
            for measure in ("paired", "perceptual")
        ]
        found.append(np.divide([ours.paired, ours.perceptual], best))
        print(f"{cell.name}, {calls} calls: {ratios(found[-1])}", flush=True)
    return found


def _target_row(target: Target) -> list[str]:
    found = [each for cell in target.cells.items() for each in _over_best_peer(*cell)]
    mean, worst = geometric_mean(found), np.max(found, axis=0)
    return [target.name, ratios(mean, [1, 1]), ratios(worst, [1, 1])]


def against_peers() -> str:
    return table(["setting", "mean", "worst"], map(_target_row, TARGETS))


def _calls_to_reach(points: Sequence[Point]) -> float:
    reached = np.maximum.accumulate([each.psnr for each in points])
    return float(np.interp(DECIBELS, reached, [each.calls for each in points], right=np.inf))


def closeness() -> str:
    """Also draws the curves."""
    figure, rows = Figure(figsize=(11, 9), layout="constrained"), []
    panels = figure.subplots(math.ceil(len(CURVES) / 3), 3, sharey=True)
    for panel, (cell, counts) in zip(panels.flat, CURVES.items(), strict=False):
        curves = _curves(cell, counts)
        for (name, points), colour in zip(curves.items(), _COLOURS, strict=True):
            style = {"color": colour, "lw": 2.6 if name == OURS else 1.2, "ms": 3, "label": name}
            panel.plot(*np.transpose([(each.calls, each.psnr) for each in points]), "o-", **style)
        panel.axhline(DECIBELS, color="#555555", lw=0.8, ls=":")
        panel.set_title(cell.name.replace(", cfg", "\ncfg"), size=10)
        panel.set_xticks(counts, [f"{calls}\n{cell.steps / calls:.1f}×" for calls in counts])
        panel.set(xlim=(counts[0] - 0.5, counts[-1] + 0.5), ylim=(10, 65))
        panel.grid(alpha=0.25)
        ours, *peers = map(_calls_to_reach, curves.values())
        shown = (
            f"≤ {counts[0]}" if calls <= counts[0] else f"{calls:.1f}".replace("inf", "never")
            for calls in (ours, min(peers))
        )
        rows.append([cell.name, *shown])
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.supxlabel("model calls, and how many times fewer that is")
    figure.supylabel("PSNR against the render that makes every call, in dB")
    figure.savefig(ROOT / "docs" / "images" / "speed-up.png", dpi=85)
    return table([f"calls for {DECIBELS} dB", OURS, "best peer"], rows)


def stated_error() -> str:
    cells = {**{cell: n for target in TARGETS for cell, n in target.cells.items()}, **CURVES}
    found = [
        Learner(cell, draw).outcome(calls)
        for cell, counts in cells.items()
        for calls in counts
        for draw in range(DRAWS)
    ]
    low, middle, high = np.percentile([each.real / each.stated for each in found], [10, 50, 90])
    return (
        f"In {len(found)} plans, images were off by a median {middle:.1f} times what the node "
        f"stated, and by {low:.1f} to {high:.1f} times in four of five."
    )


def main() -> None:
    parts = {part.__name__: part for part in (against_peers, closeness, stated_error)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    torch.set_num_threads(1)
    for name in parser.parse_args().only:
        publish({name: parts[name]()}, to_docs=True)


if __name__ == "__main__":
    main()
