"""A bounded view of a latent, in spatial frequencies. Every fit and error is worked out on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..checks import Floats

Spectrum = NDArray[np.float32]
Shape = tuple[int, ...]

# Values kept of a batch, however large it is: plenty for fitting five weights at a time.
PROBE_VALUES = 1 << 14
BANDS_IN_PART = 100
# A stride of this share of a length never lines up with rows, frames or blocks.
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_MOST_ROWS = 4
_TILE_SIDE = 32
_PLASTIC_RATIO = 0.7548776662466927


@dataclass(frozen=True, eq=False, kw_only=True)
class Latent:
    """What a run works on. `shape` has the batch axis.

    `parts` are the shapes that one row of a packed latent holds. `mask` is 1 where the image is
    made anew, and broadcasts to `shape`. A run that `continues` another gets no noise.
    """

    shape: Shape
    parts: Sequence[Shape] = ()
    mask: Tensor | None = None
    continues: bool = False
    # Whether the host draws fresh noise over the kept area at every call.
    is_renoised: bool = False

    @cached_property
    def covering_mask(self) -> Tensor | None:
        """The mask, unless it covers nothing."""
        return None if self.mask is None or bool((self.mask == 1).all()) else self.mask

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.shape, self.parts, self.covering_mask)

    @cached_property
    def solid_probe(self) -> Probe:
        """Counts a mask's faintest rim in full, for a fit that the mask does not fade out."""
        mask = self.covering_mask
        return Probe(self.shape, self.parts, None if mask is None else (mask > 0).float())


class Probe:
    """Cosine transforms of tiles, spread over a batch's rows, channels, frames and area.

    `parts` are the shapes that a packed latent's row holds, one after another. Under a `mask`,
    the tiles lie where the image is made anew.
    """

    def __init__(
        self, shape: Shape, parts: Sequence[Shape] = (), mask: Tensor | None = None
    ) -> None:
        parts = parts or [shape[1:]]
        sizes = [math.prod(part) for part in parts]
        open_values = None if mask is None else mask.cpu().expand(shape)
        rows = [n for n in range(shape[0]) if open_values is None or open_values[n].any()]
        if len(rows) > _MOST_ROWS:
            rows = [rows[n] for n in np.linspace(0, len(rows) - 1, _MOST_ROWS).round().astype(int)]
        self.row_count = len(rows)
        self._groups: list[tuple[Tensor, Tensor | float]] = []
        bands, row_numbers = [], []
        for index, part in enumerate(parts):
            grid, start = _Grid(part, PROBE_VALUES // (len(rows) * len(parts))), sum(sizes[:index])
            for number, row in enumerate(rows):
                region = None
                if open_values is not None:
                    region = open_values[row].reshape(-1)[start : start + sizes[index]].float()
                tiles = grid.tiles(number, region)
                if len(tiles):
                    weights = 1.0 if region is None else region[tiles]
                    self._groups.append((tiles + start + row * sum(sizes), weights))
                    bands.append(np.tile(grid.octaves + BANDS_IN_PART * index, len(tiles)))
                    row_numbers.append(np.full(tiles.numel(), number))
        # For each value of a spectrum: its part's octave of frequency, and its row, both from 0.
        # `band_names` are the same for latents of any size.
        self.band_names, self.bands = np.unique(np.concatenate(bands), return_inverse=True)
        self.rows = np.concatenate(row_numbers)

    def __call__(self, latents: Tensor) -> Spectrum:
        from scipy.fft import dctn  # not at start-up

        flat = latents.detach().reshape(-1)
        groups = (flat[at.to(flat.device)].float().cpu() * weights for at, weights in self._groups)
        spectra = [dctn(tiles.numpy(), axes=(1, 2), norm="ortho").ravel() for tiles in groups]
        return np.concatenate(spectra)

    @cached_property
    def openness(self) -> float:
        """The RMS of the mask over the probed values."""
        squares = [
            float((torch.ones(at.shape) * shares).square().sum()) for at, shares in self._groups
        ]
        return math.sqrt(sum(squares) / len(self.rows))


class _Grid:
    """The tiles of one part. Its last two axes are space; audio has the last one only."""

    def __init__(self, shape: Shape, budget: int) -> None:
        if len(shape) >= 3:
            height, width = shape[-2:]
            tall, wide = min(height, _TILE_SIDE), min(width, _TILE_SIDE)
        else:
            height, width = 1, shape[-1] if len(shape) == 2 else 1
            tall, wide = 1, min(width, _TILE_SIDE**2)
        self.count = max(1, budget // (tall * wide))
        self.plane, self.planes = height * width, math.prod(shape) // (height * width)
        # The last tile of each axis overlaps the one before, so that no edge is left out.
        tops = np.minimum(np.arange(0, height, tall), height - tall)
        lefts = np.minimum(np.arange(0, width, wide), width - wide)
        within = np.arange(tall)[:, None] * width + np.arange(wide)
        self.places = torch.from_numpy((tops[:, None] * width + lefts).reshape(-1, 1, 1) + within)
        longest = max(tall, wide)
        radius = longest * np.hypot(np.arange(tall)[:, None] / tall, np.arange(wide) / wide)
        self.octaves = np.log2(np.maximum(radius, 1)).astype(int).ravel()

    def tiles(self, row: int, region: Tensor | None) -> Tensor:
        """(tiles, tall, wide) indices into the part."""
        usable = np.ones((self.planes, len(self.places)), dtype=bool)
        if region is not None:
            planes = region.reshape(self.planes, self.plane)
            shares = np.array([plane[self.places].mean(dim=(1, 2)).numpy() for plane in planes])
            usable = shares > 0.5 * shares.max()
        plane, place = np.nonzero(usable)
        if len(plane) > self.count:
            # One from each equal stretch. Irrational strides keep frames and places from lining up.
            turn = np.arange(self.count) + row * self.count + 1
            stretch = (np.arange(self.count) + turn * GOLDEN_RATIO % 1) / self.count
            plane = plane[(stretch * len(plane)).astype(int)]
            choices = [np.flatnonzero(usable[each]) for each in plane]
            shares = turn * _PLASTIC_RATIO % 1
            place = np.array([c[int(s * len(c))] for c, s in zip(choices, shares, strict=True)])
        return self.places[place] + torch.from_numpy(plane * self.plane)[:, None, None]


def nothing_to_sample(sigmas: Floats, latent: Latent) -> str | None:
    """Says why a run would leave its latent as it is, in words that follow "because"."""
    if len(sigmas) < 2 or sigmas[0] <= sigmas[-1]:
        return "the sigmas do not fall"
    if 0 in latent.shape:
        return "the latent is empty"
    if latent.mask is not None and not latent.mask.any():
        return "the mask covers the whole latent"
    return None
