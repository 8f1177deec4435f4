"""Judges a fit against the uncalibrated pair, on noise that it has not seen."""

from __future__ import annotations

import numpy as np

from ..solvers.plans import plan_solver
from ..steps.windows import simple_calls
from .dry_fit import DryFit
from .task import Task

# Outside these step counts, a narrow win on one prompt has been a loss on others.
_NARROW_WIN_STEPS = range(2, 11)
_NARROW_WIN, _CLEAR_WIN = 1.0, 0.75
_EULER_STEPS = 20


def wins(error: float, uncalibrated_error: float, steps: int) -> bool:
    return error < uncalibrated_error * (_NARROW_WIN if steps in _NARROW_WIN_STEPS else _CLEAR_WIN)


def matched_euler_steps(task: Task, dry_fit: DryFit, error: float) -> int:
    """An estimate that costs no call: on the surrogate, Euler's error falls about as 1/steps."""
    first, last = task.baseline.first_sigma, task.baseline.last_sigma
    sigmas = np.append(simple_calls(task.schedule, first, last, _EULER_STEPS), last)
    euler = dry_fit.error_of(plan_solver("dpmpp", sigmas, 1, task.schedule.flow))
    return round(min(_EULER_STEPS * (euler + 1e-6) / (error + 1e-6), 1000))
