"""What calibration gains over the uncalibrated pair at the same steps, and what that costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from optimized_sigmas.sigmas.calibrating.effort import EFFORTS
from optimized_sigmas.sigmas.store.nearness import NEAR_GUIDANCE

from ..judges.scorebook import Point
from ..ours import Fitting, optimized_point, robust_point
from .curves import OUR_STEPS, SEEDS, Cell
from .tables import LEVEL, geometric_mean, ratios, table

DRAWS = 2
_COLUMNS = ["calibrating, in renders", "passes", "error", "worst", "worse on any measure"]
Fits = Sequence[tuple[Cell, Fitting]]


def _errors(fits: Fits, pair: Callable[..., Point]) -> np.ndarray:
    found = []
    for cell, fitting in fits:
        before = pair(cell.book, cell.guidance, fitting.steps, SEEDS)
        found.append(fitting.point(cell.book, SEEDS, cell.guidance).score.over(before.score))
    return np.array(found)


def _losses(errors: np.ndarray) -> str:
    return f"{(errors > LEVEL).any(axis=1).sum()} of {len(errors)}"


def _gain(fits: Fits) -> list[str]:
    """Cost and gain, all as ratios to a render with the robust pair."""
    errors, shares = _errors(fits, robust_point), []
    for cell, fitting in fits:
        render = robust_point(cell.book, cell.guidance, fitting.steps, SEEDS).passes
        passes = fitting.point(cell.book, SEEDS, cell.guidance).passes
        shares.append([fitting.cost(cell.book) / render, passes / render])
    renders, passes = np.mean(shares, axis=0)
    mean, worst = ratios(geometric_mean(errors), LEVEL), ratios([errors.max()], LEVEL)
    return [f"{renders:.1f}", f"{passes:.2f}", mean, worst, _losses(errors)]


def by_steps(cells: Sequence[Cell]) -> str:
    rows = []
    for steps in (1, *OUR_STEPS):
        fits = [(cell, Fitting(steps, cell.guidance)) for cell in cells]
        errors = _errors(fits, optimized_point)
        rows.append([steps, *_gain(fits), ratios(geometric_mean(errors), LEVEL), _losses(errors)])
    return table(["steps", *_COLUMNS, "error ÷ the paper's pair", "worse than it"], rows)


def _guided(cells: Sequence[Cell], draws: int = 1) -> list[tuple[Cell, int]]:
    return list(product((cell for cell in cells if cell.guidance > 1), range(draws)))


def efforts(cells: Sequence[Cell]) -> str:
    guided = _guided(cells, DRAWS)
    rows = [
        [effort, *_gain([(cell, Fitting(5, cell.guidance, effort, draw)) for cell, draw in guided])]
        for effort in EFFORTS
    ]
    return table(["effort", *_COLUMNS], rows)


def carry_over(cells: Sequence[Cell]) -> str:
    """At the limits of what the cache counts as near."""
    rows = []
    for steps in (5, 8):
        near = NEAR_GUIDANCE
        cases = {
            "the same setting": (1, 1.0),
            f"guidance ÷ {near:.2f}": (1 / near, 1.0),
            f"guidance × {near:.2f}": (near, 1.0),
            "1.56 times the area": (1, 1.25),
        }
        for name, (ratio, size) in cases.items():
            fits = [(c, Fitting(steps, c.guidance * ratio, size=size)) for c, _ in _guided(cells)]
            rows.append([steps, name, *_gain(fits)[1:]])
    return table(["steps", "fitted at", *_COLUMNS[1:]], rows)
