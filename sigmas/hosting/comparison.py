"""What a fair comparison needs: a long run, sigmas over one range, and a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..calibrating.teacher import teacher_sigmas
from ..checks import check_steps
from ..noise.noise_schedule import NoiseSchedule

# Errors within this factor of each other count as level.
LEVEL = 1.05
# Parts of the names of ComfyUI's samplers that add noise on the way.
_NOISY = ("ancestral", "sde", "lcm", "ddpm", "seeds_", "sa_solver", "restart")


def reference_sigmas(schedule: NoiseSchedule, first: float, steps: int) -> Tensor:
    """Sigmas for a converged run, spaced as a calibration's teacher is."""
    return torch.from_numpy(teacher_sigmas(schedule, first, check_steps(steps))).float()


def moved_to(sigmas: Tensor, first: float) -> Tensor:
    """Sigmas from another start. They keep their spacing in log σ, and their end if they can."""
    logs = np.log(sigmas[:-1].double().numpy())
    span, target = logs[0] - logs[-1], math.log(first)
    scale = (target - logs[-1]) / span if span > 0 and target > logs[-1] else 1.0
    moved = np.exp(target + (logs - logs[0]) * scale)
    return torch.tensor([first, *moved[1:], min(float(sigmas[-1]), moved[-1])]).float()


def scheduled_between(
    scheduler: Callable[[int], Tensor], first: float, last: float, steps: int
) -> Tensor:
    """A scheduler's sigmas for part of a run, as in img2img, but with exactly these ends."""

    def span(length: int) -> tuple[np.ndarray, np.ndarray]:
        sigmas = scheduler(length).double().numpy()
        return sigmas, np.interp([-first, -last], -sigmas, np.arange(len(sigmas)))

    sigmas, (start, end) = span(steps)
    if start > 1e-3 or last > 0:
        dense, (start, end) = span(100)
        sigmas, (start, end) = span(round(steps * (len(dense) - 1) / max(end - start, 1)))
    inner = np.interp(np.linspace(start, end, steps + 1)[1:-1], np.arange(len(sigmas)), sigmas)
    if end <= start:  # the range lies above the scheduler's own
        inner = np.linspace(first, last, steps + 1)[1:-1]
    return torch.tensor([first, *inner, last]).float()


def thinned(sigmas: Tensor, steps: int) -> Tensor:
    """About what the scheduler of these sigmas would give for fewer steps."""
    places = np.linspace(0, len(sigmas) - 1, steps + 1)
    return torch.from_numpy(np.interp(places, np.arange(len(sigmas)), sigmas.cpu())).float()


def adds_noise(sampler_name: str) -> bool:
    """Such a sampler heads for another image than the long run's, so its error says little."""
    return any(part in sampler_name.lower() for part in _NOISY)


def times_as_fast(seconds: float, usual_seconds: float) -> str:
    """Words a measured time to open a sentence, such as "Twice as fast" or "1.3 times as slow"."""
    shorter, longer = sorted([seconds, usual_seconds])
    factor = round(longer / shorter, 1) if shorter else 1
    if factor == 1:
        return "As fast"
    times = "Twice" if factor == 2 else f"{factor:g} times"
    return f"{times} as {'fast' if seconds < usual_seconds else 'slow'}"


@dataclass(frozen=True)
class Score:
    error: float
    passes: float


def verdict(ours: Score, theirs: Score, rival: str) -> str:
    """Who won, by how much and at what cost, as a sentence with no full stop."""
    ratio = ours.error / theirs.error if theirs.error else math.inf if ours.error else 1.0
    if not math.isfinite(ours.error + theirs.error):
        return "No verdict, since a run gave values that are not finite"
    closer = (ratio < 1 / LEVEL) - (ratio > LEVEL)
    cheaper = (ours.passes < theirs.passes) - (ours.passes > theirs.passes)
    if closer + cheaper:
        outcome = "Ours won" if closer + cheaper > 0 else "Ours lost"
    elif closer:
        outcome = "Ours is closer but dearer" if closer > 0 else "Ours is cheaper but further off"
    else:
        outcome = "A draw"
    return (
        f"{outcome}: {ratio:.2f} times the error of {rival}, "
        f"in {ours.passes:.4g} passes against {theirs.passes:.4g}"
    )
