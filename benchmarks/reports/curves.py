"""Error against passes, for each method in a cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..judges.scorebook import Point
from ..ours import Fitting, robust_point
from ..peers.tournament import (
    CACHE_SEEDS,
    best_stock,
    cache_points,
    default_point,
    excess,
    unbeaten,
)
from .cells import Cell

METHODS = OURS, FREE, STOCK, CACHE = "calibrated", "free pair", "best stock pair", "best step cache"
STEPS = (3, 4, 5, 6, 8, 12)


def default_of(cell: Cell, seeds: int | None = None) -> Point:
    return default_point(cell.book, cell.guidance, cell.default_steps, seeds)


def point(cell: Cell, method: str, steps: int) -> Point:
    if method == OURS:
        return Fitting(steps, cell.guidance).point(cell.book)
    return (robust_point if method == FREE else best_stock)(cell.book, cell.guidance, steps)


def curve(cell: Cell, method: str) -> list[tuple[float, float]]:
    """Passes and error, where 1 is the default's. More passes for more error are left out."""
    if method != CACHE:
        default = default_of(cell)
        points = [point(cell, method, steps) for steps in STEPS if steps <= cell.default_steps]
    elif cell.book.recipe.published:  # trying their settings would take longer than all the rest
        return []
    else:
        default = default_of(cell, CACHE_SEEDS)
        points = cache_points(cell.book, cell.guidance, cell.default_steps)
    found = [(each.passes, excess(each, default)) for each in points]
    return [found[index] for index in unbeaten(found)]


def passes_to_reach(curve: Sequence[tuple[float, float]], error: float) -> float:
    """Interpolated on logarithmic scales, and never extrapolated: infinity if it is not reached."""
    passes, errors = np.log(curve[::-1]).T
    return float(np.exp(np.interp(np.log(error), errors, passes, left=np.inf)))
