"""How much an error counts in each octave of frequency, and how a model answers to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Floats
from ..noise.noise_schedule import signal_level

# Plain squared error rewards blur, so each band is weighed by the teacher's power to the −β/2.
BETA = 0.35
# How far a band's weight follows the share of an error there that would reach the image.
CARRY = 0.5
# Errors lie along the data, where a model answers more strongly than the mean power suggests.
SENSITIVITY = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Bands:
    """`power` is the teacher's images' mean square in each band."""

    power: Floats
    image_weights: Floats
    flow: bool

    @classmethod
    def of(cls, squares: np.ndarray, counts: np.ndarray, parts: np.ndarray, flow: bool) -> Bands:
        """Takes each band's sum of squares over `counts` values, and the part that it lies in.

        The parts of a packed latent count alike, however loud or long each is.
        """

        def in_part(values: np.ndarray) -> np.ndarray:
            return np.bincount(parts, values)[parts]

        power = squares / counts + 1e-4 * in_part(squares) / in_part(counts) + 1e-20
        weights = power ** (-BETA / 2)
        shares = in_part(weights**2 * power * counts) * len(set(parts)) / counts.sum()
        weights = weights / np.sqrt(shares)
        return cls(power=power, image_weights=weights, flow=flow)

    def weights(self, sigmas: ArrayLike) -> Floats:
        """Returns an error's weight as (sigmas, bands). At sigma 0 an image weighs 1 in all."""
        sigma = np.reshape(sigmas, (-1, 1))
        variance = signal_level(sigma, self.flow) ** 2 * self.power + sigma**2
        return self.image_weights * (self.power / variance) ** (CARRY / 2)

    def gains(self, sigmas: ArrayLike) -> Floats:
        """Returns how much of a change in x a Gaussian denoiser passes on, as (sigmas, bands)."""
        power, sigma = SENSITIVITY * self.power, np.reshape(sigmas, (-1, 1))
        alpha = signal_level(sigma, self.flow)
        return alpha * power / (alpha**2 * power + sigma**2)
