"""Calibration's surrogate, which tries runs near a recorded one at no model call.

Near the record, the model is taken as its recorded prediction plus a Gaussian denoiser's answer to
the distance from it. Within a band every state is then a sum of the recorded vectors, so their
inner products are all that matters, and a few coordinates with the same products stand for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..checks import Floats
from ..learning.bands import Bands
from ..learning.probe import Probe, Spectrum


def inner_products(vectors: Spectrum, probe: Probe, row: int) -> Floats:
    """Returns the inner products over one row's values, as (bands, vectors, vectors)."""
    in_bands = [
        (probe.bands == band) & (probe.rows == row) for band in range(len(probe.band_names))
    ]
    return np.array([(part := vectors[:, at].astype(np.float64)) @ part.T for at in in_bands])


def coordinates(grams: Floats) -> tuple[Floats, np.ndarray]:
    """Returns (vectors, coordinates) with these inner products, and each coordinate's band."""
    sizes, directions = np.linalg.eigh(grams)
    band, index = np.nonzero(sizes > 1e-14 * sizes[:, -1:])
    return directions[band, :, index].T * np.sqrt(sizes[band, index]), band


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalModel:
    """A state is (runs tried, coordinates), and `sigmas` has one value for each run tried."""

    bands: Bands
    vectors: Floats
    band_of: np.ndarray

    @classmethod
    def of(cls, grams: Floats, bands: Bands) -> LocalModel:
        """`grams` are the recorded vectors' inner products, over the number of values."""
        vectors, band_of = coordinates(grams)
        return cls(bands=bands, vectors=np.ascontiguousarray(vectors), band_of=band_of)

    def predict(self, x: Floats, sigmas: Floats, state: Floats, prediction: Floats) -> Floats:
        """Returns the model's answer at x, given that it answered `prediction` at `state`."""
        return prediction + self.bands.gains(sigmas)[:, self.band_of] * (x - state)

    def gram(self, terms: Floats, sigmas: Floats) -> Floats:
        """Returns the weighted inner products of (runs tried, terms, coordinates)."""
        weighted = terms * self.bands.weights(sigmas)[:, None, self.band_of]
        return weighted @ weighted.swapaxes(1, 2)

    def band_norms(self, vectors: Floats) -> Floats:
        """Returns the norm of each vector in each band, as (runs tried, bands)."""
        return np.sqrt(vectors**2 @ self._in_band)

    def band_errors(self, misfit: Floats, sigma: float) -> Floats:
        """Returns weighted errors as (runs tried, bands). A row's norm is that run's error."""
        return self.band_norms(misfit) * self.bands.weights(sigma)

    @cached_property
    def _in_band(self) -> Floats:
        return np.eye(len(self.bands.power))[self.band_of]


def mixed(weights: Floats, terms: Floats | Sequence[Floats]) -> Floats:
    """Returns each run's weights times its terms. A list holds one array for each term."""
    stacked = terms if isinstance(terms, np.ndarray) else np.stack(terms, axis=1)
    return (weights[:, None] @ stacked)[:, 0]
