"""The headline: the passes that it takes to match the default's error, as a table and a picture."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..ours import Fitting
from ..peers.tournament import excess
from .cells import Cell
from .curves import METHODS, OURS, STEPS, curve, default_of, passes_to_reach
from .tables import table

_COLOURS = ("#009e73", "#0072b2", "#e69f00", "#cc79a7")


def _shown(passes: float | None) -> str:
    return "not run" if passes is None else f"{passes:.1f}" if passes < np.inf else "never"


def _cost(cell: Cell) -> str:
    """The passes of the shortest calibration that matches the default, and their repayment."""
    default = default_of(cell)
    for steps in (steps for steps in STEPS if steps < cell.default_steps):
        fitting = Fitting(steps, cell.guidance)
        point, cost = fitting.point(cell.book), fitting.cost(cell.book)
        if excess(point, default) <= 1:
            return f"{cost} ({math.ceil(cost / (default.passes - point.passes))})"
    return "never repaid"


def matching(cells: Sequence[Cell]) -> str:
    rows = []
    for cell in cells:
        curves = (curve(cell, method) for method in METHODS)
        needed = (passes_to_reach(each, 1) if each else None for each in curves)
        rows.append([cell.name, f"{default_of(cell).passes:g}", *map(_shown, needed), _cost(cell)])
    return table(["cell", "default", *METHODS, "calibrating"], rows)


def plot(cells: Sequence[Cell], path: Path) -> None:
    rows, columns = math.ceil(len(cells) / 3), min(len(cells), 3)
    figure = Figure(figsize=(11, 3 * rows + 0.8), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharey=True)
    legend = {}
    for panel, cell in zip(axes.flat, cells, strict=False):
        for method, colour in zip(METHODS, _COLOURS, strict=True):
            style = {"color": colour, "lw": 2.4 if method == OURS else 1.4, "ms": 3.5}
            if points := curve(cell, method):
                (legend[method],) = panel.plot(*np.transpose(points), "o-", **style)
        default = default_of(cell).passes
        panel.axhline(1, color="#555555", lw=0.8, ls=":")
        (star,) = panel.plot(default, 1, "k*", ms=11)
        panel.set(xscale="log", yscale="log", ylim=(0.08, 8), title=cell.name)
        per_step = round(default / cell.default_steps)
        ticks = [per_step * n for n in (3, 4, 6, 8, 12, 20) if n <= cell.default_steps]
        panel.set_xticks(ticks, map(str, ticks))
        panel.set_yticks([0.125, 0.25, 0.5, 1, 2, 4], ["⅛", "¼", "½", "1", "2", "4"])
        panel.minorticks_off()
        panel.grid(alpha=0.25)
    legend["ComfyUI's default"] = star
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=len(legend))
    figure.supxlabel("passes through the network for each image")
    figure.supylabel("error ÷ the default's: paired or perceptual, whichever is worse", size=11)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
