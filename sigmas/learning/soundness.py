"""Tries a plan on a tiny Gaussian model, to tell one that was fitted from one that is nonsense.

A file or an image may hold any weights under a valid checksum. This costs no network call.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..noise.noise_schedule import signal_level

# A flat image is 1 off. Fitted plans are mostly within 0.3, unless they make very few calls.
_MOST_ERROR = 0.5
_SHARE_FROM_GUIDANCE = 0.2
UNSOUND = "This image may be far off, because its plan fails on a simple test model."


class GaussianModel:
    """The exact denoiser of independent values, whose spreads span those of an image's bands."""

    def __init__(self, flow: bool) -> None:
        self.flow = flow
        self.spread = torch.logspace(-1, 0, 8, dtype=torch.float64, device="cpu")[None]
        self.mean = torch.ones_like(self.spread)

    def state(self, sigma: float) -> Tensor:
        """Returns x at `sigma` on one exact trajectory, with shape (1, values)."""
        signal = float(signal_level(sigma, self.flow))
        signs = (-1) ** torch.arange(self.spread.numel(), device="cpu")
        return signal * self.mean + signs * ((signal * self.spread) ** 2 + sigma**2).sqrt()

    def __call__(self, x: Tensor, sigma: Tensor) -> Tensor:
        signal, variance = float(signal_level(float(sigma), self.flow)), self.spread**2
        gain = signal * variance / (signal**2 * variance + float(sigma) ** 2)
        return self.mean + gain * (x - signal * self.mean)

    def split(self, x: Tensor, sigma: Tensor, guided: bool) -> tuple[Tensor, Tensor | None]:
        """A calibration that skips negative passes asks for this."""
        prediction = self(x, sigma)
        added = _SHARE_FROM_GUIDANCE * prediction
        return (prediction, added) if guided else (prediction - added, None)


def lands_near(
    sample: Callable[[GaussianModel, Tensor], Tensor], first: float, last: float, flow: bool
) -> bool:
    """Whether `sample(model, x)`, from sigma `first`, ends near the exact latent at `last`."""
    model = GaussianModel(flow)
    miss = sample(model, model.state(first)) - model.state(last)
    return bool(
        miss.norm() <= _MOST_ERROR * float(signal_level(last, flow)) * model.state(0).norm()
    )
