"""Measures, on a few thousand values of each image, what a run shows of its own error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..checks import Floats
from ..learning.least_squares import ridge_solve
from ..learning.probe import GOLDEN_RATIO, Latent
from ..noise.noise_schedule import signal_level
from ..solvers.loop import weighted_sum
from .reading import LinearSampler

_VALUES, _LEAST_IN_IMAGE = 1 << 13, 1 << 10
# A state may lie this share of its size from where the dry runs put it.
_MOST_OFF_PATH = 0.2
NOT_FINITE = "the model returned NaN or infinity"
_OFF_PATH = "this sampler's steps are not those of its dry run"


def sample(latent: Tensor) -> Floats:
    """Returns (images, values), from places that reach every channel, frame and corner alike."""
    rows = latent.detach().reshape(len(latent), -1)
    count = max(_VALUES // len(rows), _LEAST_IN_IMAGE)
    if rows.shape[1] > count:
        places = np.arange(count) * GOLDEN_RATIO % 1 * rows.shape[1]
        rows = rows[:, torch.from_numpy(places.astype(np.int64)).to(rows.device)]
    return rows.cpu().double().numpy()


def rms(values: Floats) -> Floats:
    """It is never quite 0, so that it can be divided by."""
    return np.sqrt(np.square(values).mean(axis=-1)) + 1e-30


class Observer:
    """Every array has a value for each image.

    `misses` holds, by real call, the RMS by which the guided prediction missed its forecast, and
    `sizes` the RMS of that prediction. Guidance that changes between real calls, or that forecasts
    mislead, moves the result by `drift`, of which the latest forecast added `latest_drift`.
    """

    def __init__(self, sampler: LinearSampler, latent: Latent, flow: bool) -> None:
        self.sampler, self._full_mask = sampler, latent.covering_mask
        mask = torch.ones(()) if self._full_mask is None else self._full_mask
        self._mask = sample(mask.expand(latent.shape))
        self._is_open = self._mask > self._mask.max() / 2
        # The RMS of the mask, and of the first prediction where that is open.
        self.openness, self.open_size = float(rms(self._mask).mean()), 0.0
        self.misses: dict[int, Floats] = {}
        self.sizes: dict[int, Floats] = {}
        self.latest_drift = self._earlier_drift = np.zeros(len(self._mask))
        self._gap_drift = np.zeros_like(self._mask)
        sigmas = sampler.sigmas[1:]
        # How much of a change to each answer reaches the result.
        self._reach = np.diag(sampler.response, -1) / np.hypot(signal_level(sigmas, flow), sigmas)
        self._noted: list[tuple[Floats, Floats | None]] = []
        # That of the latest real call.
        self._guidance: _Guidance | None = None
        self._is_exact = True
        # Where the dry runs put each state, if only the answers so far are counted.
        self._path = np.zeros(0)

    @property
    def drift(self) -> Floats:
        return np.hypot(self._earlier_drift, rms(self._gap_drift))

    @property
    def size(self) -> Floats:
        """The best guess of the result's RMS."""
        return next(reversed(self.sizes.values()), np.ones(len(self._mask)))

    def begin_call(self, call: int, x: Tensor) -> str | None:
        """Returns a reason to stop, if x is not where the dry runs put it."""
        if not self.sampler.is_predictable:
            return None
        values = sample(x)[self._is_open]
        if call == 0:
            self._path = np.outer(self.sampler.start, values).astype(np.float32)
        return _OFF_PATH if rms(values - self._path[call]) > _MOST_OFF_PATH * rms(values) else None

    def note(self, answer: Tensor, miss: Floats | None) -> None:
        """Notes one prompt's answer, and the sampled miss of its forecast if that is known."""
        self._noted.append((sample(answer), miss))

    def end_call(self, call: int, guided: Tensor, is_real: bool) -> str | None:
        """Returns a reason to stop, if there is one."""
        values, noted, self._noted = sample(guided), self._noted, []
        if not all(np.isfinite(each).all() for each in (values, *(answer for answer, _ in noted))):
            return NOT_FINITE
        if self._path.size:
            self._path += np.outer(self.sampler.response[:, call], values[self._is_open])
        if not noted:
            return None
        terms, size = _terms([answer for answer, _ in noted]), rms(values)
        self.open_size = self.open_size or float(rms(values[self._is_open]))
        # CFG++ steps along the negative prediction, which acts as far stronger guidance does.
        if len(terms) > 1 and self.sampler.negative_gains is not None:
            values = values + self.sampler.negative_gains[call] * (values - terms[0] - terms[1])
        was_exact, self._is_exact = self._is_exact, is_real
        if self._guidance is not None and not (is_real and was_exact):
            change = self._reach[call] * self._is_open * (values - self._guidance.applied_to(terms))
            self._gap_drift = self._gap_drift + change
            self.latest_drift = self.latest_drift if is_real else rms(change)
        if is_real:
            self._earlier_drift, self._gap_drift = self.drift, np.zeros_like(values)
            self._guidance = _Guidance.of(terms, values, self._is_open)
            self.sizes[call] = size
            misses = [miss for _, miss in noted if miss is not None]
            if len(misses) == len(noted):
                scales = np.append(1, self._guidance.scales[1:])
                self.misses[call] = rms(self._mask * np.tensordot(scales, _terms(misses), 1))
        return None

    def as_guided(self, changes: Sequence[Tensor]) -> Tensor:
        """Returns about what the latest guidance and the mask make of a change to each answer."""
        others = self._guidance.scales[1:] if self._guidance else np.zeros(0)
        guided = weighted_sum([1 - others.sum(), *others.tolist()], changes)
        return guided if self._full_mask is None else guided * self._full_mask.to(guided.device)


@dataclass(frozen=True)
class _Guidance:
    """What guidance made of one call's answers: a sum of their `_terms`, and what that leaves.

    Guidance may keep state, so it cannot be run again to see what it would make of others.
    """

    scales: Floats
    remainder: Floats

    @classmethod
    def of(cls, terms: Floats, guided: Floats, is_open: np.ndarray) -> _Guidance:
        used = terms[:, is_open]
        scales = ridge_solve(used @ used.T, used @ guided[is_open], 1e-6)
        return cls(scales, guided - np.tensordot(scales, terms, 1))

    def applied_to(self, terms: Floats) -> Floats:
        shared = min(len(terms), len(self.scales))
        return np.tensordot(self.scales[:shared], terms[:shared], 1) + self.remainder


def _terms(by_prompt: Sequence[Floats]) -> Floats:
    """Returns the first prompt's values, and each other prompt's difference from them."""
    return np.array([by_prompt[0], *(each - by_prompt[0] for each in by_prompt[1:])])
