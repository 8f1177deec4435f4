"""Any sigmas at another step count."""

from __future__ import annotations

import numpy as np
import torch

from ..checks import Floats, Numbers, check_sigmas, check_steps
from ..noise.noise_schedule import LAMBDA_LIMIT, to_lambda, to_sigma
from ..noise.spacing import strictly_falling


def resample_sigmas(sigmas: Numbers, steps: int, flow: bool = False) -> torch.Tensor:
    """steps + 1 float32 sigmas on the same curve in λ, between the same ends.

    A final 0 has no λ, so the last sigma above it is kept too.
    """
    values, steps = check_sigmas("sigmas", sigmas, flow=flow), check_steps(steps)
    changes = np.diff(values)
    if not changes.any() or (changes.max() > 0 > changes.min()):
        raise ValueError(
            "To be resampled, sigmas need two different values, and must only fall or only rise."
        )
    if steps == len(changes):
        return torch.tensor(values, dtype=torch.float32, device="cpu")
    if changes.max() > 0:
        return resample_sigmas(values[::-1], steps, flow).flip(0)
    levels = np.unique(values)[::-1]
    if levels[-1] == 0 and len(levels) > 2:
        result = np.append(_interpolate(levels[:-1], steps, flow), 0)
    else:
        result = _interpolate(levels, steps + 1, flow)
    falling = strictly_falling(result)
    if falling[-1] != np.float32(values[-1]):
        raise ValueError(f"These sigmas lie too close together for {steps:,} steps; use fewer.")
    return torch.from_numpy(falling)


def _interpolate(levels: Floats, count: int, flow: bool) -> Floats:
    """Linear in λ, but linear in sigma on a step to an infinite λ: from a flow's 1, or to 0."""
    known, places = np.arange(len(levels)), np.linspace(0, len(levels) - 1, count)
    lambdas = to_lambda(levels, flow)
    infinite = np.interp(places, known, np.abs(lambdas) == LAMBDA_LIMIT) > 0
    in_lambda = to_sigma(np.interp(places, known, lambdas), flow)
    return np.where(infinite | (places % 1 == 0), np.interp(places, known, levels), in_lambda)
