"""Compares a fit with the uncalibrated choices, on noises that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from ..checks import Numbers
from ..noise_schedule import NoiseSchedule, to_sigma
from ..sampling import DEFAULT_ORDER, Model, run_plan
from ..schedule import optimized_from
from ..solvers import DEFAULT_SOLVER, Plan, Step, plan_solver
from ..spacing import lambda_range, start_lambdas, strictly_falling
from .report import EULER, UNCALIBRATED
from .teacher import Teacher

# A few noises and one prompt cannot settle a close call, so the uncalibrated pair keeps those.
# Outside these step counts, a narrow win on one prompt has been a loss on others.
_NARROW_WIN_STEPS = range(2, 11)
_NARROW_WIN, _CLEAR_WIN = 0.95, 0.75


def uncalibrated_plans(schedule: NoiseSchedule, first: float, steps: int) -> dict[str, Plan]:
    """Our own pair, and the usual stock ones, in the precision that a calibration is stored in."""
    ends = lambda_range(schedule, first, schedule.sigma_min)

    def stock(start: str, intervals: int) -> np.ndarray:
        sigmas = to_sigma(start_lambdas(schedule, intervals, start, ends), schedule.flow)
        return strictly_falling(np.array([first, *sigmas[1:steps], 0]))

    simple = stock("uniform_t", steps)
    # Karras's schedule puts its last call on the lowest sigma; simple stops one step above it.
    choices: dict[str, tuple[str, int, Numbers]] = {
        UNCALIBRATED: (DEFAULT_SOLVER, DEFAULT_ORDER, optimized_from(schedule, first, steps)),
        EULER: ("dpmpp", 1, simple),
        "dpmpp_2m with simple": ("dpmpp", 2, simple),
        "dpmpp_2m with karras": ("dpmpp", 2, stock("edm", max(steps - 1, 1))),
    }
    return {
        name: tuple(
            Step.of(step.sigma, np.array(step.weights, dtype=np.float32).tolist())
            for step in plan_solver(solver, sigmas, order, schedule.flow)
        )
        for name, (solver, order, sigmas) in choices.items()
    }


def mean_error(model: Model, x: Tensor, plan: Plan, teacher: Teacher, noises: range) -> float:
    images = teacher.probe(run_plan(model, x, plan, disable=True))
    return float(np.linalg.norm(teacher.residuals(images, noises), axis=1).mean())


def pick_winner(errors: Mapping[str, float], steps: int) -> str:
    best = min(errors, key=errors.__getitem__)
    needed = _NARROW_WIN if steps in _NARROW_WIN_STEPS else _CLEAR_WIN
    return best if errors[best] < needed * errors[UNCALIBRATED] else UNCALIBRATED


def matched_euler_steps(euler_error: float, error: float, steps: int) -> int:
    """An estimate that costs no call: Euler's error falls about as 1/steps."""
    return round(min(steps * (euler_error + 1e-6) / (error + 1e-6), 1000))
