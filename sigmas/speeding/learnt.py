"""What ordinary renders have taught: their trajectory statistics, which hold no image."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import Floats
from ..learning.bands import Bands
from ..learning.probe import BANDS_IN_PART, Latent, Spectrum
from .reading import LinearSampler
from .statistics import Statistics

# Errors lie along the data, so the network responds as if a band had this many times its power.
# benchmarks/tuning/speed_up.py fits it.
RESPONSE_POWER = 4.0
# Renders that saw this many values count for half of what they could.
_HALF_CONFIDENCE = 400
# This keeps a file under 1 MiB, by leaving out the faintest directions of a very long run.
_MOST_STORED = 200_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Learnt:
    """The pooled statistics of `renders` ordinary renders with `calls` calls each.

    `factors` is (bands, vectors, directions) in float32, and times its own transpose gives the
    inner products of `Statistics`. `band_names` and `band_shares` are (bands,): each band's octave,
    and its share of the values. `seen` counts the values that the renders showed.
    """

    calls: int
    factors: np.ndarray
    band_names: np.ndarray
    band_shares: np.ndarray
    seen: float
    renders: int = 1
    key: Mapping[str, Any] = field(default_factory=dict)
    about: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, calls: int, spectra: Spectrum, latent: Latent) -> Learnt:
        """Takes one render's vectors as (vectors, values), seen through the latent's probe."""
        probe, mask = latent.solid_probe, latent.covering_mask
        in_bands = [
            spectra[:, probe.bands == n].astype(float) for n in range(len(probe.band_names))
        ]
        # A small opening is mostly decided by what lies around it, and says little of other images.
        opening = 1.0 if mask is None else float(mask.float().mean())
        return cls(
            calls=calls,
            factors=_factors(np.array([each @ each.T for each in in_bands]) / len(probe.bands)),
            band_names=probe.band_names,
            band_shares=(np.bincount(probe.bands) / len(probe.bands)).astype(np.float32),
            seen=len(probe.bands) * probe.openness**2 * opening,
        )

    @property
    def confidence(self) -> float:
        """Rises from 0 to 1 with how much the renders saw."""
        return self.seen**2 / (self.seen**2 + _HALF_CONFIDENCE**2)

    @property
    def gain(self) -> str:
        return f"Speed Up learnt from {self.renders} render{'s' * (self.renders != 1)}"

    def fits(self, sampler: LinearSampler) -> bool:
        return (self.calls, self._has_states) == (sampler.calls, sampler.adds_noise)

    def __add__(self, other: Learnt) -> Learnt:
        """Pools two of the same sampler, each by what it saw. Their latents may differ in size."""
        names, seen = np.union1d(self.band_names, other.band_names), self.seen + other.seen
        grams, shares = np.zeros((len(names), *self._grams.shape[1:])), np.zeros(len(names))
        for each in (self, other):
            at = np.searchsorted(names, each.band_names)
            grams[at] += each._grams * (each.seen / seen)
            shares[at] += each.band_shares * (each.seen / seen)
        return Learnt(
            calls=self.calls,
            factors=_factors(grams),
            band_names=names,
            band_shares=shares.astype(np.float32),
            seen=seen,
            renders=self.renders + other.renders,
        )

    def statistics(self, flow: bool) -> Statistics:
        image, shares = self._grams[:, self.calls - 1, self.calls - 1], self.band_shares
        bands = Bands.of(image, shares.astype(float), self.band_names // BANDS_IN_PART, flow)
        power = RESPONSE_POWER * bands.power
        return Statistics(grams=self._grams, power=power, emphasis=bands.image_weights)

    @property
    def _has_states(self) -> bool:
        return self.factors.shape[1] > self.calls

    @cached_property
    def _grams(self) -> Floats:
        factors = self.factors.astype(float)
        return factors @ factors.swapaxes(1, 2)

    @cached_property
    def _content(self) -> tuple[object, ...]:
        arrays = self.factors, self.band_names.astype(int), self.band_shares
        return self.calls, self.seen, hashlib.sha256(b"".join(a.tobytes() for a in arrays)).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Learnt) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


def _factors(grams: Floats) -> np.ndarray:
    """Inner products would not survive float32, and these factors of them do."""
    sizes, directions = np.linalg.eigh(grams)
    factors = directions * np.sqrt(sizes.clip(0))[:, None]
    most = _MOST_STORED // (grams.shape[0] * grams.shape[1])
    return np.ascontiguousarray(factors[..., -most:], dtype=np.float32)
