"""The free pair, which a calibration must beat and which runs where none can."""

from __future__ import annotations

import numpy as np
import torch

from ..checks import Floats
from ..noise.noise_schedule import NoiseSchedule
from ..solvers.fitted import Solver, as_stored
from ..solvers.robust_solver import robust_plan
from .optimized import optimized_from
from .windows import Windows


def robust_sigmas(schedule: NoiseSchedule, first: float, steps: int) -> torch.Tensor:
    """The sigmas for a run that a host has already started at `first`."""
    return optimized_from(schedule, first, steps, preset="robust")


def uncalibrated_solver(
    schedule: NoiseSchedule,
    sigmas: Floats,
    guidance: float | None = None,
    windows: Windows | None = None,
    keep_sigmas: bool = False,
) -> Solver:
    """With the ends and the count of `sigmas`. Part of a run keeps them all, as it was split."""
    if len(sigmas) < 2:
        return Solver(0.0, 1.0, (), schedule.flow)
    first, last = float(sigmas[0]), float(sigmas[-1])
    if not (keep_sigmas or last > 0 or first == 0):
        sigmas = robust_sigmas(schedule, first, len(sigmas) - 1).double().numpy()
    if windows is not None:
        sigmas = np.append(windows.meet(sigmas[:-1]), last)
    plan = tuple(map(as_stored, robust_plan(sigmas, schedule.flow, guidance)))
    return Solver(first, 1.0, plan, schedule.flow, last)
