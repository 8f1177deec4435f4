"""Speed Up in the X/Y/Z plot: an axis for each control, and each cell's figures under the grid."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from modules import scripts

from ...sigmas.hosting import LEARN
from .. import host
from .report import WHERE, passes_of
from .section import CHOICES, TITLE


def extend() -> None:
    """The host calls this once every script has been loaded."""
    # The fill button takes every choice, and learning would change the next plot.
    speeds = [speed for speed in CHOICES if speed != LEARN]
    for plot in {s.module for s in scripts.scripts_data if Path(s.path).name == "xyz_grid.py"}:
        axes = [
            plot.AxisOption(f"[{TITLE}] Speed", str, partial(_set, "speed"), choices=speeds.copy),
            plot.AxisOption(f"[{TITLE}] Calls", int, partial(_set, "calls")),
            plot.AxisOption(f"[{TITLE}] Max error", float, partial(_set, "max_error")),
        ]
        known = {axis.label for axis in plot.axis_options}
        plot.axis_options.extend(axis for axis in axes if axis.label not in known)
        host.wrap_once(plot, "draw_xyz_grid", _draw_with_figures)


def _set(name: str, p: Any, value: object, _: object) -> None:
    p.optimized_sigmas_cell = getattr(p, "optimized_sigmas_cell", {}) | {name: value}


def _draw_with_figures(draw: Callable[..., Any], p: Any, *more: Any, **named: Any) -> Any:
    """The plot would show the comments of its first cell alone."""
    if not named.keys() >= {"cell", "x_labels", "y_labels", "z_labels"}:
        return draw(p, *more, **named)
    lines: dict[str, None] = {}

    def cell(*values_and_indices: Any) -> Any:
        before = len(passes_of(p))
        processed = named["cell"](*values_and_indices)
        indices = zip("xyz", values_and_indices[3:], strict=False)
        label = ", ".join(filter(None, (named[f"{axis}_labels"][at] for axis, at in indices)))
        for each in passes_of(p)[before:]:
            each["cell"] = label
            lines[f"{label}{WHERE[each['place']]} — {each['text']}"] = None
        return processed

    processed = draw(p, *more, **named | {"cell": cell})
    if lines:
        others = [line for line in p.comments if not line.startswith(f"{host.SENDER}: {TITLE}")]
        processed.comments = "".join(f"{line}\n" for line in (*others, *lines))
    return processed
