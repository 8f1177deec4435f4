"""A bounded view of a latent, in spatial frequencies. Every fit and error is worked out on it."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Spectrum = NDArray[np.float32]

# Values kept of each latent, however large it is: plenty for fitting four weights at a time.
PROBE_VALUES = 1 << 15
_TILE_SIDE = 32
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Probe:
    """Cosine transforms of tiles, spread over a latent's channels, frames and area.

    The last two axes are taken as space. Audio and packed latents have the last one only, and
    flat vectors none.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        if len(shape) >= 3:
            self.plane = shape[-2], shape[-1]
            self.tile = min(shape[-2], _TILE_SIDE), min(shape[-1], _TILE_SIDE)
        else:
            self.plane = 1, shape[-1] if len(shape) == 2 else 1
            self.tile = 1, min(self.plane[1], _TILE_SIDE**2)
        (height, width), (tall, wide) = self.plane, self.tile
        planes, down, across = math.prod(shape) // (height * width), height // tall, width // wide
        count = min(planes * down * across, PROBE_VALUES // (tall * wide))
        tile = np.arange(count)
        if count < planes * down * across:
            # Evenly over the planes; the golden ratio keeps their places from lining up.
            place = (tile * _GOLDEN_RATIO % 1 * down * across).astype(int)
            tile = tile * planes // count * down * across + place
        plane, row, column = np.unravel_index(tile, (planes, down, across))
        corners = (plane * height + row * tall) * width + column * wide
        within = np.arange(tall)[:, None] * width + np.arange(wide)
        self.indices = torch.from_numpy(corners[:, None, None] + within)

        longest = max(self.tile)
        radius = longest * np.hypot(np.arange(tall)[:, None] / tall, np.arange(wide) / wide)
        octave = np.log2(np.maximum(radius, 1)).astype(int)
        # The octave of frequency that each value of a spectrum lies in, from 0.
        self.bands = np.tile(np.unique(octave.ravel(), return_inverse=True)[1], count)

    def __call__(self, latents: Tensor) -> Spectrum:
        """(rows, values) on the CPU."""
        from scipy.fft import dctn  # not at start-up

        tiles = latents.reshape(len(latents), -1)[:, self.indices.to(latents.device)]
        spectrum = dctn(tiles.float().cpu().numpy(), axes=(-2, -1), norm="ortho")
        return spectrum.reshape(len(latents), -1)

    def band_power(self, spectra: Spectrum) -> np.ndarray:
        """The mean square in each band, kept clear of 0."""
        squares = np.square(spectra, dtype=np.float64).mean(axis=0)
        power = np.bincount(self.bands, squares) / np.bincount(self.bands)
        return power + 1e-4 * squares.mean() + 1e-20
