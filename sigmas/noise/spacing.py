"""The range of λ that a run covers, and the plain ways to space steps over it."""

from __future__ import annotations

import math

import numpy as np

from ..checks import Floats, Numbers, check_sigmas
from .noise_schedule import NoiseSchedule, to_lambda

# The objective is ill-posed as λ₀ → −∞, so these models are optimised on a clamped range.
# benchmarks/tuning/defaults.py chooses it. The flow range is for shift 1.
FLOW_RANGE = (-4.5, 6.0)
ZERO_TERMINAL_SNR_RANGE = (-4.5, 6.0)
# A run that starts near or past the clamped end still gets this much λ, if the model has it.
LEAST_SPAN = 1.5


def lambda_range(schedule: NoiseSchedule, first: float, lowest: float) -> tuple[float, float]:
    """The range of λ over which steps are spread, for a run from `first` down."""
    top, true_bottom = to_lambda([first, lowest], schedule.flow).tolist()
    bottom = true_bottom
    if schedule.flow:
        top = max(top, FLOW_RANGE[0] + schedule.lambda_shift)
        bottom = min(bottom, max(FLOW_RANGE[1] + schedule.lambda_shift, top + LEAST_SPAN))
    elif schedule.zero_terminal_snr:
        top = max(top, ZERO_TERMINAL_SNR_RANGE[0])
    return top, max(bottom, top + 0.05)


def end_overhang(schedule: NoiseSchedule, bottom: float) -> float:
    """How far the objective's end lies past `bottom`, where no model call goes.

    The high top of zero terminal SNR pulls every step up, which blurs. This pulls them back.
    """
    return max(0, ZERO_TERMINAL_SNR_RANGE[1] - bottom) if schedule.zero_terminal_snr else 0.0


def start_lambdas(
    schedule: NoiseSchedule, steps: int, start: str, ends: tuple[float, float]
) -> Floats:
    """The paper's usual steps, from which the optimiser starts: steps + 1 rising λ."""
    uniform = np.linspace(*ends, steps + 1)
    if start == "uniform_lambda":
        return uniform
    if start == "edm":
        high, low = np.exp(-np.array(ends) / 7)
        return -7 * np.log(np.linspace(high, low, steps + 1))
    power = 2 if start == "quadratic" else 1
    high, low = schedule.time_at(ends) ** (1 / power)
    times = np.linspace(high, low, steps + 1) ** power
    lambdas = to_lambda(schedule.sigma_at(times), schedule.flow)
    lambdas[[0, -1]] = ends
    # A range outside the table, or inside one of its plateaus, has no time to be uniform in.
    return lambdas if (np.diff(lambdas) > 0).all() else uniform


def shift_of(sigmas: Numbers) -> float:
    """The flow shift whose even time steps are at the same sigma half way as these."""
    lambdas = to_lambda(check_sigmas("sigmas", sigmas, flow=True), True)
    return math.exp(-np.median(lambdas))


def strictly_falling(sigmas: Floats) -> np.ndarray:
    """Rounds to float32, and moves each value that then meets the one before to the next lower."""
    rank = np.arange(len(sigmas), dtype=np.int32)
    # Positive floats order as their bits do.
    bits = sigmas.astype(np.float32).view(np.int32)
    return (np.minimum.accumulate(bits + rank) - rank).view(np.float32)
