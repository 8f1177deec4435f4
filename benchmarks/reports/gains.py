"""What calibration gains over the free pair at the same steps, and what that costs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from optimized_sigmas.sigmas.calibrating.effort import EFFORTS

from ..ours import Fitting
from .cells import Cell
from .curves import FREE, point
from .tables import LEVEL, geometric_mean, ratios, table

_SHOWN_STEPS = (4, 6, 8)
_EFFORT_STEPS, _DRAWS = 5, 2
_PAIRED_PERCEPTUAL_DINO = [0, 1, 3]


def _over_free_pair(cell: Cell, fitting: Fitting) -> np.ndarray:
    free = point(cell, FREE, fitting.steps)
    return fitting.point(cell.book).score.over(free.score)[_PAIRED_PERCEPTUAL_DINO]


def gains(cells: Sequence[Cell]) -> str:
    rows = []
    for cell in cells:
        found = (_over_free_pair(cell, Fitting(steps, cell.guidance)) for steps in _SHOWN_STEPS)
        rows.append([cell.name, *(ratios(each, LEVEL) for each in found)])
    return table(["cell", *(f"{steps} steps" for steps in _SHOWN_STEPS)], rows)


def efforts(cells: Sequence[Cell]) -> str:
    small = [cell for cell in cells if not cell.book.recipe.published]
    rows = []
    for effort in EFFORTS if small else ():
        errors, costs = [], []
        for cell, draw in product(small, range(_DRAWS)):
            fitting = Fitting(_EFFORT_STEPS, cell.guidance, effort, draw)
            errors.append(_over_free_pair(cell, fitting))
            costs.append(fitting.cost(cell.book) / point(cell, FREE, _EFFORT_STEPS).passes)
        calls = f"{np.mean(costs) * _EFFORT_STEPS:.0f}"
        rows.append(f"- `{effort}`, {calls} calls: {ratios(geometric_mean(errors), LEVEL)}")
    return "\n".join(rows)
