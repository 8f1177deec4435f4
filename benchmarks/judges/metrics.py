"""Distances between a set of images and the converged ones from the same noises."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .networks import dino_tokens, resnet_stages

MEASURES = ("paired", "perceptual", "frechet")
RESAMPLES = 200


@dataclass(frozen=True)
class Features:
    images: Tensor
    unit_stages: list[Tensor]
    pooled: Tensor

    @classmethod
    def of(cls, images: Tensor) -> Features:
        stages = resnet_stages(images)
        units = [functional.normalize(stage, dim=1) for stage in stages]
        return cls(images, units, stages[-1].mean(dim=(2, 3)).double())

    @cached_property
    def unit_tokens(self) -> Tensor:
        return functional.normalize(dino_tokens(self.images), dim=2)


@dataclass(frozen=True)
class Score:
    """Each of `MEASURES`, then DINOv2's distance if taken, and their standard errors."""

    values: list[float]
    errors: list[float]

    def over(self, other: Score) -> np.ndarray:
        """The ratios of the measures that both have."""
        return np.array([a / b for a, b in zip(self.values, other.values, strict=False)])


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """|μ₁ − μ₂|² + tr(C₁ + C₂ − 2(C₁C₂)^½), through the samples' cross products."""
    offset = first.mean(dim=0) - second.mean(dim=0)
    first, second = first - first.mean(dim=0), second - second.mean(dim=0)
    shared = torch.linalg.svdvals(first @ second.T).sum()
    spread = (first.square().sum() + second.square().sum() - 2 * shared) / (len(first) - 1)
    return float(offset.square().sum() + spread)


def distances(ours: Features, converged: Features) -> tuple[Tensor, Tensor]:
    """Returns each image's paired and perceptual distance from the same row of `converged`."""
    count = len(ours.images)
    paired = (ours.images - converged.images[:count]).square().mean(dim=(1, 2, 3)).sqrt()
    stages = zip(ours.unit_stages, converged.unit_stages, strict=True)
    apart = [(a - b[:count]).square().sum(dim=1).mean(dim=(1, 2)) for a, b in stages]
    return paired, torch.stack(apart).mean(dim=0)


def score(
    images: Tensor, converged: Features, resamples: int = RESAMPLES, *, dino: bool = False
) -> Score:
    """Scores against the first len(images) of `converged`. `dino` adds a fourth, costly value."""
    count, ours = len(images), Features.of(images)
    paired, perceptual = distances(ours, converged)
    draws = np.random.default_rng(0).integers(count, size=(resamples, count))
    bootstrap = [frechet_distance(ours.pooled[rows], converged.pooled[rows]) for rows in draws]
    frechet = frechet_distance(ours.pooled, converged.pooled[:count])
    spread = float(np.std(bootstrap)) if bootstrap else 0.0
    found = [_mean_and_error(paired), _mean_and_error(perceptual), (frechet, spread)]
    if dino:
        apart = ours.unit_tokens - converged.unit_tokens[:count]
        found.append(_mean_and_error(apart.square().sum(dim=2).mean(dim=1)))
    return Score([value for value, _ in found], [error for _, error in found])


def _mean_and_error(values: Tensor) -> tuple[float, float]:
    spread = float(values.std()) if len(values) > 1 else np.inf
    return float(values.mean()), spread / len(values) ** 0.5
