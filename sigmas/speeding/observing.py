"""Measures, on a few thousand values of each image, what a run shows of its own error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..checks import Floats
from ..learning.least_squares import ridge_solve
from ..learning.probe import GOLDEN_RATIO, Latent
from ..noise.noise_schedule import signal_level
from ..solvers.loop import weighted_sum
from .reading import LinearSampler

_VALUES, _LEAST_IN_IMAGE = 1 << 12, 1 << 10
# A state may lie this share of its size from where the dry runs put it.
_MOST_OFF_PATH = 0.2
# Of what a change of guidance does to x, about this share is an error. benchmarks/tuning/
# speed_up.py checks it.
DRIFT_SHARE = 0.25
# No guidance makes a first prediction so large, so such a latent has a scale of its own.
_LARGEST_GUIDED_SIZE = 8.0
# Another device or precision moves a first prediction by less than this share, and a prompt more.
_OTHER_IMAGE = 0.25
PROJECTIONS, _MOST_FINGERPRINTS = 8, 64
NOT_FINITE = "the model returned NaN or infinity"
_OFF_PATH = "this sampler's steps are not those of its dry run"


def sample(latent: Tensor) -> Floats:
    """Returns (images, values), from places that reach every channel, frame and corner alike."""
    rows = latent.detach().reshape(len(latent), -1)
    count = max(_VALUES // len(rows), _LEAST_IN_IMAGE)
    if rows.shape[1] > count:
        rows = rows.index_select(1, torch.from_numpy(_places(count, rows.shape[1])).to(rows.device))
    return rows.cpu().double().numpy()


@lru_cache(8)
def _places(count: int, size: int) -> np.ndarray:
    return (np.arange(count) * GOLDEN_RATIO % 1 * size).astype(np.int64)


def rms(values: Floats) -> Floats:
    """Returns the RMS along the last axis. It is never quite 0, so that it can be divided by."""
    return np.sqrt(np.square(values).mean(axis=-1)) + 1e-30


class Observer:
    """`misses` holds, by real call, the RMS by which the guided prediction missed its forecast.

    `size` is the RMS of the latest real prediction. Both have a value for each image. `first` is a
    sample of the first prediction, and `openness` the RMS of the mask.
    """

    def __init__(self, sampler: LinearSampler, latent: Latent, flow: bool) -> None:
        self.sampler, self._full_mask = sampler, latent.covering_mask
        mask = torch.ones(()) if self._full_mask is None else self._full_mask
        self._mask = sample(mask.expand(latent.shape))
        self._is_open = self._mask > self._mask.max() / 2
        self.openness = float(rms(self._mask).mean())
        self.is_renoised = latent.is_renoised
        self.misses: dict[int, Floats] = {}
        self.first: Floats | None = None
        self.size = np.ones(len(self._mask))
        self.drift = Drift(sampler, flow, self._mask.shape)
        self._noted: list[tuple[Floats, Floats | None]] = []
        # That of the latest real call.
        self._guidance: _Guidance | None = None
        # Where the dry runs put each state, if only the answers so far are counted.
        self._path: np.ndarray = np.zeros(0)

    @property
    def _first_rms(self) -> float:
        return 0.0 if self.first is None else float(rms(self.first[self._is_open]))

    @property
    def unit(self) -> float:
        """The RMS that an image is taken to have. Latents are scaled to about 1, as a rule."""
        size = self._first_rms
        return size if size > _LARGEST_GUIDED_SIZE else 1.0

    @property
    def first_size(self) -> float:
        """The RMS of the first prediction where the mask is open, in units of an image's."""
        return self._first_rms / self.unit

    @property
    def cfg(self) -> float:
        """The scale of the latest real call's guidance, as its answers show it."""
        away = -self._guidance.scales[1:2].sum() if self._guidance else 0.0
        return (1 + away) / (1 + self.sampler.negative_gain)

    def fingerprints(self) -> Floats | None:
        """Returns (images, projections): each first prediction, along a few random directions."""
        if self.first is None:
            return None
        first = self.first[:_MOST_FINGERPRINTS, :_LEAST_IN_IMAGE]
        directions = np.random.RandomState(0).standard_normal((first.shape[1], PROJECTIONS))
        return first @ directions / first.shape[1] ** 0.5

    def is_among(self, theirs: Floats) -> bool:
        """Says whether the first image began as one of those with these fingerprints did."""
        ours = self.fingerprints()
        return ours is None or bool(rms(theirs - ours[0]).min() <= _OTHER_IMAGE * rms(ours[0]))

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
            response = self.sampler.response[call:, call].astype(np.float32)
            self._path[call:] += np.outer(response, values[self._is_open].astype(np.float32))
        if not noted:
            return None
        terms = _terms([answer for answer, _ in noted])
        self.first = values if self.first is None else self.first
        self.size = rms(values) if is_real else self.size
        # CFG++ steps along the negative prediction, which acts as far stronger guidance does.
        if len(terms) > 1:
            values = values + self.sampler.negative_gain * (values - terms[0] - terms[1])
        if self._guidance is not None:
            change = self._is_open * (values - self._guidance.applied_to(terms))
            self.drift.note(call, change, values, is_real)
        if is_real:
            self._guidance = _Guidance.of(terms, values, self._is_open)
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


class Drift:
    """The error from guidance that changes between real calls, or that forecasts mislead.

    `reach` says, by call, how much of a change to that answer reaches the result. `per_answer` is
    the change to expect in each forecast to come. It and `total` have a value for each image.
    """

    def __init__(self, sampler: LinearSampler, flow: bool, shape: tuple[int, ...]) -> None:
        sigmas = sampler.sigmas[1:]
        state_sizes = np.hypot(alphas := signal_level(sigmas, flow), sigmas)
        self._settled = (alphas / state_sizes) ** 2
        self.reach = np.abs(np.diag(sampler.response, -1)) / state_sizes
        self.per_answer = self._closed = self._in_gap_before = self._latest = np.zeros(shape[0])
        # What the present gap has moved the result by, unless no call has been left out in it.
        self._gap: Floats | None = None
        # Feedback goes on for two calls after it.
        self._last_forecast: int | None = None

    @property
    def total(self) -> Floats:
        return self._closed if self._gap is None else np.hypot(self._closed, rms(self._gap))

    def note(self, call: int, change: Floats, guided: Floats, is_real: bool) -> None:
        """`change` is the guided answer, less what the last real call's guidance would give."""
        # The network takes back most of a change, but not one that scales a settled image.
        gains = self._settled[call] * (change * guided).mean(axis=1) / rms(guided) ** 2
        change = DRIFT_SHARE * change + (1 - DRIFT_SHARE) * gains[:, None] * guided
        if not is_real:
            self._gap = self.reach[call] * change + (0 if self._gap is None else self._gap)
            # What only one gap has shown was a single jump.
            self._latest, self._last_forecast = rms(change), call
            self.per_answer = np.minimum(self._latest, self._in_gap_before)
        elif self._gap is not None:
            self._closed = np.hypot(self.total, self.reach[call] * rms(change))
            self._gap, self._in_gap_before = None, self._latest
        else:
            if call - 2 == self._last_forecast:
                self._closed = np.hypot(self._closed, self.reach[call] * rms(change))
            # Only a forecast can show that it has stopped, so it fades until one is tried.
            self.per_answer = self.per_answer / 2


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
