"""The long run that other runs are compared with, and the distance to it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .calibration.teacher import teacher_sigmas
from .checks import check_steps
from .noise_schedule import NoiseSchedule


def reference_sigmas(schedule: NoiseSchedule, first: float, steps: int) -> Tensor:
    """Sigmas for a converged run, spaced as a calibration's teacher is."""
    return torch.from_numpy(teacher_sigmas(schedule, first, check_steps(steps))).float()


def relative_distance(latents: Sequence[Tensor], references: Sequence[Tensor]) -> float:
    """The RMS difference over the references' RMS, across all parts of a latent."""
    pairs = [(a.float(), b.float()) for a, b in zip(latents, references, strict=True)]
    difference = math.hypot(*(float((a - b).norm()) for a, b in pairs))
    return difference / max(math.hypot(*(float(b.norm()) for _, b in pairs)), 1e-30)
