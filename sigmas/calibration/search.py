"""Chooses the sigmas: first in rehearsal, then by Gauss-Newton steps on the real model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..checks import Floats
from ..noise_schedule import to_lambda, to_sigma
from ..spacing import strictly_falling
from .rehearsal import Rehearsal
from .student import Candidate, Fit, Student
from .teacher import Teacher

# Steps move in smooth groups: λ, and the model's offset from it, are linear between a few knots.
LAMBDA_KNOTS = 5
OFFSET_KNOTS = 3
# How far one trial moves a knot of each kind.
LAMBDA_MOVE = 0.25
OFFSET_MOVE = 0.06
DAMPING = 0.01


class Family:
    """The candidates for one step count, as points: the knots of λ, then those of the offset."""

    def __init__(self, teacher: Teacher, steps: int, from_pure_noise: bool) -> None:
        self.flow, self.first = teacher.schedule.flow, float(teacher.sigmas[0])
        self.second, self.bottom = to_lambda(teacher.sigmas[[1, -2]], self.flow).tolist()
        self.top = float(to_lambda(self.first, self.flow))
        # Pure noise is as good a start at a lower sigma, where the first call tells far more.
        self.first_may_move = from_pure_noise
        self.lambda_basis = _hats(steps, LAMBDA_KNOTS)
        self.offset_basis = _hats(steps, OFFSET_KNOTS)
        self.knots = len(self.lambda_basis)
        self.moves = np.repeat([LAMBDA_MOVE, OFFSET_MOVE], [self.knots, len(self.offset_basis)])

    def candidate(self, point: Floats) -> Candidate:
        lambdas = point[: self.knots] @ self.lambda_basis
        if not self.first_may_move:
            lambdas[0] = self.top
        lambdas = self._in_range(lambdas)
        calls = self._in_range(lambdas + point[self.knots :] @ self.offset_basis)
        return Candidate(self._sigmas(lambdas), self._sigmas(calls))

    def bounded(self, point: Floats) -> Floats:
        """A knot beyond the range would have no effect, and so no slope to bring it back."""
        return np.append(point[: self.knots].clip(self.top, self.bottom), point[self.knots :])

    def even(self, top: float, bottom: float) -> Floats:
        return np.append(np.linspace(top, bottom, self.knots), np.zeros(len(self.offset_basis)))

    def trial_order(self) -> list[int]:
        """Knots that act late come first: their trials share the most calls with the best fit."""
        first_step = (np.vstack([self.lambda_basis, self.offset_basis]) > 0).argmax(axis=1)
        order = np.argsort(-first_step, kind="stable").tolist()
        return [knot for knot in order if knot > 0 or self.first_may_move]

    def _in_range(self, lambdas: Floats) -> Floats:
        spacing = 0.1 * (self.bottom - self.second) / len(lambdas) * np.arange(len(lambdas))
        inside = np.clip(lambdas - spacing, self.top, self.bottom - spacing[-1])
        return np.maximum.accumulate(inside) + spacing

    def _sigmas(self, lambdas: Floats) -> tuple[float, ...]:
        sigmas = np.minimum(to_sigma(lambdas, self.flow), self.first)
        return tuple(strictly_falling(sigmas).tolist())


def _hats(steps: int, most: int) -> Floats:
    """(knots, steps): the share of each evenly spaced knot in each step."""
    knots = np.linspace(0, steps - 1, min(steps, most))
    return np.array([np.interp(np.arange(steps), knots, unit) for unit in np.eye(len(knots))])


def rehearse(family: Family, rehearsal: Rehearsal) -> Floats:
    """The point with the lowest predicted error: a coarse grid, then a pattern search."""

    def error(point: Floats) -> float:
        # Rehearsal overrates steps that lie close together, so uneven ones pay a penalty.
        knots = point[: family.knots]
        bends = np.diff(knots, 2) / max(np.ptp(knots) / family.knots, 1e-3)
        return rehearsal.error(family.candidate(point).states) * float(1 + bends @ bends)

    span = family.bottom - family.second
    tops = [-0.1, 0.05, 0.2, 0.35] if family.first_may_move else [0]
    starts = [
        family.even(family.second + top * span, family.bottom - bottom * span)
        for top in tops
        for bottom in (0, 0.2, 0.4)
    ]
    point = min(map(family.bounded, starts), key=error)
    lowest = error(point)
    for move in span * np.array([0.08, 0.08, 0.04, 0.04, 0.02, 0.02]):
        for direction in [
            family.even(1, 0),
            family.even(0, 1),
            *np.eye(len(point))[: family.knots],
        ]:
            for trial in (family.bounded(point + way * direction) for way in (move, -move)):
                if (found := error(trial)) < lowest:
                    point, lowest = trial, found
                    break
    return point


def refine(family: Family, student: Student, point: Floats, left: Callable[[], int]) -> Fit:
    """Spends the evaluations that are `left`, and returns the best fit.

    A trial gives a whole residual and not one number, so one trial for each knot is enough for
    a quadratic model of the error.
    """
    best = student.fit(family.candidate(point))
    full_cost = len(student.noise) * len(best.plan)
    slopes = np.zeros((len(point), len(best.residual)))

    def attempt(move: Floats, reserve: int) -> bool:
        """Tries a move if it can be paid for, learns from it, and keeps it if it is better."""
        nonlocal point, best
        trial = family.bounded(point + move * family.moves)
        move = (trial - point) / family.moves
        candidate = family.candidate(trial)
        if candidate == best.candidate or student.cost(candidate) + reserve > left():
            return False
        fit = student.fit(candidate)
        surprise = fit.residual - best.residual - move @ slopes
        slopes[:] += np.outer(move / (move @ move), surprise)  # Broyden's update
        if student.best is not fit:
            return False
        point, best = trial, fit
        return True

    for size in (1, 0.7, 0.5, 0.35):
        for knot in family.trial_order():
            downhill = -1 if slopes[knot] @ best.residual > 0 else 1
            attempt(downhill * size * np.eye(len(point))[knot], reserve=full_cost)
        failures = 0
        while failures < 2:
            damping = DAMPING * 4**failures * best.error
            curvature = slopes @ slopes.T + damping * np.eye(len(point))
            move = -np.linalg.lstsq(curvature, slopes @ best.residual, rcond=1e-12)[0]
            if np.abs(move).max() < 0.1:
                break
            failures += not attempt(move, reserve=0)
    return best
