"""Converts between a host's sample and network output, and our x and denoised prediction."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..noise.noise_schedule import signal_level
from .loop import weighted_sum

FLOW_PREDICTION = "flow_prediction"
PREDICTIONS = ("epsilon", "v_prediction", "sample", FLOW_PREDICTION)


@dataclass(frozen=True, kw_only=True)
class Level:
    """At this `sigma`, x = scale·sample, and denoised = on_x·x + on_output·output.

    Every tensor that it returns is new, and of at least float32.
    """

    sigma: float
    flow: bool = False
    scale: float = 1.0
    on_x: float
    on_output: float

    @classmethod
    def of(cls, prediction: str, sigma: float, *, is_variance_preserving: bool = True) -> Level:
        """`prediction` is one of `PREDICTIONS`. A flow model's sample is always x itself."""
        flow, norm = prediction == FLOW_PREDICTION, math.hypot(1, sigma)
        weights = {"v_prediction": (norm**-2, -sigma / norm), "sample": (0, 1)}
        on_x, on_output = weights.get(prediction, (1, -sigma))
        scale = norm if is_variance_preserving and not flow else 1.0
        return cls(sigma=sigma, flow=flow, scale=scale, on_x=on_x, on_output=on_output)

    def x(self, sample: Tensor) -> Tensor:
        return weighted_sum([self.scale], [sample])

    def sample(self, x: Tensor) -> Tensor:
        return weighted_sum([1 / self.scale], [x])

    def denoised(self, x: Tensor, output: Tensor) -> Tensor:
        return weighted_sum([self.on_x, self.on_output], [x, output])

    def output(self, x: Tensor, denoised: Tensor) -> Tensor:
        return weighted_sum([-self.on_x, 1], [x, denoised]).div_(self.on_output)

    def noised(self, image: Tensor, noise: Tensor) -> Tensor:
        """Returns the sample that holds this image and this unit noise."""
        alpha = float(signal_level(self.sigma, self.flow))
        return weighted_sum([alpha / self.scale, self.sigma / self.scale], [image, noise])
