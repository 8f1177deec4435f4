"""Chooses a run's sigmas, and the steps that skip the negative pass, on the surrogate."""

from __future__ import annotations

import numpy as np

from ..checks import Floats
from ..noise.noise_schedule import to_lambda, to_sigma
from ..noise.spacing import strictly_falling
from ..solvers.fitted import Solver
from ..solvers.plans import Step
from ..steps.free_pair import robust_sigmas
from .dry_fit import DryFit
from .lookahead import call_moves
from .task import Task

# Steps move in smooth groups: λ is linear between a few knots.
KNOTS = 5
# The surrogate sees one image, and the free sigmas suit many. The first, middle and last call move
# these shares of the way towards those, but by no more than MOST_LEAN in λ.
LEAN = (0.5, 0.5, 0.15)
MOST_LEAN = 0.3
# Part of one image, in one surrounding, says less still.
MASKED_LEAN, MOST_MASKED_LEAN = (0.8, 0.8, 0.5), 0.6
# In λ. The last call comes no earlier than this, unless the free sigmas' does.
EARLIEST_END = 1.2
# A skipped pass must cost less than a step would, with the error taken to fall as passes to this
# power. It falls faster, but the surrogate sees about half of what a skip really loses.
PASS_VALUE = 1.0
# Steps are the quality that the user asked for, so skipping may raise the error by only so much.
MOST_LOSS_FROM_SKIPPING = 1.03


class _Family:
    """The candidates for one run, each given by the λ of its knots."""

    def __init__(self, task: Task, teacher_sigmas: Floats) -> None:
        self.task, self.first = task, teacher_sigmas[0]
        ends = to_lambda(teacher_sigmas[[0, 1, -2]], task.schedule.flow)
        self.top, self.second, self.bottom = ends.tolist()
        self.span = max(self.bottom - self.second, 1e-6)
        self.knots = min(task.steps, KNOTS)
        self.places = places = np.linspace(0, task.steps - 1, self.knots)
        steps = np.arange(task.steps)
        self.shares = np.array([np.interp(steps, places, unit) for unit in np.eye(self.knots)])
        self._free = robust_sigmas(task.schedule, self.first, task.steps).numpy()

    def clipped(self, points: Floats) -> Floats:
        points = points.clip(self.top, self.bottom)
        # The surrogate cannot see an image being decided above the first call, so that stays high.
        points[:, 0] = points[:, 0].clip(max=to_lambda(self._free[1], self.task.schedule.flow))
        return points

    def even(self, top: float, bottom: float) -> Floats:
        return np.linspace(top, bottom, self.knots)

    def free_point(self) -> Floats:
        steps = self.task.steps
        lambdas = to_lambda(self._free[:-1], self.task.schedule.flow)
        # The top of a flow model lies at infinity, so the first step is taken as a usual one.
        usual = 2 * lambdas[1] - lambdas[2] - 0.2 if steps > 2 else self.second
        lambdas[0] = max(lambdas[0], usual)
        return np.interp(self.places, np.arange(steps), lambdas)

    def calls(self, points: Floats) -> Floats:
        lambdas = points @ self.shares
        if not self.task.first_may_move:
            lambdas[:, 0] = self.top
        spacing = 0.1 * self.span / self.task.steps * np.arange(self.task.steps)
        inside = np.clip(lambdas - spacing, self.top, self.bottom - spacing[-1])
        lambdas = np.maximum.accumulate(inside, axis=1) + spacing
        sigmas = np.minimum(to_sigma(lambdas, self.task.schedule.flow), self.first)
        met = (self.task.windows.meet(row, self.task.first_may_move) for row in sigmas)
        return np.array([strictly_falling(row) for row in met], dtype=np.float64)


def outline(task: Task, dry_fit: DryFit) -> Solver:
    """A solver that lacks only its weights."""
    family = _Family(task, dry_fit.teacher.sigmas)
    point = _best_point(family, dry_fit)
    if task.baseline.last_sigma == 0:
        free = family.free_point()
        shares, most = (
            (LEAN, MOST_LEAN)
            if task.latent.covering_mask is None
            else (MASKED_LEAN, MOST_MASKED_LEAN)
        )
        lean = np.interp(family.even(0, 2), range(3), shares) * (free - point)
        point += lean.clip(-most, most)
        # One image may be settled early, and so ask for a last call that is too high for others.
        point += family.even(0, max(0, min(free[-1], EARLIEST_END) - point[-1]))
        point += call_moves(point, task.steps)
    calls = family.calls(point[None])
    skipped = None
    if task.may_forecast and dry_fit.teacher.knows_guidance:
        skipped = _skipped_steps(dry_fit, calls)
    outcome = dry_fit.fit(calls, skipped)
    rows = outcome.forecasts[0].astype(np.float32)
    forecasts = tuple(tuple(row.tolist()) if row.any() else () for row in rows)
    moved = calls[0, 0] < family.first
    return Solver(
        task.baseline.first_sigma,
        float(np.float32(outcome.input_scales[0])) if moved else 1.0,
        tuple(Step(sigma) for sigma in calls[0].tolist()),
        task.schedule.flow,
        task.baseline.last_sigma,
        forecasts if rows.any() else (),
    )


def _best_point(family: _Family, dry_fit: DryFit) -> Floats:
    """A coarse grid, then a pattern search."""

    def best(points: Floats) -> Floats:
        points = family.clipped(points)
        # The surrogate overrates steps that lie close together, so uneven ones pay a penalty.
        mean_gaps = np.maximum(np.ptp(points, axis=1, keepdims=True) / family.knots, 1e-3)
        bends = np.square(np.diff(points, 2) / mean_gaps).sum(axis=1)
        return points[(dry_fit.fit(family.calls(points)).errors * (1 + bends)).argmin()]

    starts = [
        family.even(family.second + top * family.span, family.bottom - bottom * family.span)
        for top in (-0.1, 0.05, 0.2, 0.35)
        for bottom in (0, 0.2, 0.4)
    ]
    point = best(np.array(starts))
    ways = np.vstack([family.even(1, 0), family.even(0, 1), np.eye(family.knots)])
    moves = np.vstack([np.zeros(family.knots), ways, -ways]) * family.span
    for size in (0.08, 0.08, 0.04, 0.04, 0.04, 0.02, 0.02, 0.02):
        point = best(point + size * moves)
    return point


def _skipped_steps(dry_fit: DryFit, calls: Floats) -> np.ndarray:
    """Skips the cheapest step in turn, while that pays. The first half is always guided."""
    steps = calls.shape[1]
    skipped = np.zeros((1, steps), dtype=bool)
    guided, error = dry_fit.fit(calls).band_errors + 1e-30, 1.0
    while free := [n for n in range((steps + 1) // 2, steps) if not skipped[0, n]]:
        tried = skipped | np.eye(steps, dtype=bool)[free]
        # Every octave counts alike: a late skip costs fine detail, which the sum hardly shows.
        losses = dry_fit.fit(calls.repeat(len(free), axis=0), tried).band_errors / guided
        errors = np.sqrt(np.square(losses).mean(axis=1))
        passes = 2 * steps - skipped.sum()
        worthwhile = error * (passes / (passes - 1)) ** PASS_VALUE
        if not errors.min() < min(worthwhile, MOST_LOSS_FROM_SKIPPING):
            break
        skipped, error = tried[errors.argmin()][None], errors.min()
    return skipped
