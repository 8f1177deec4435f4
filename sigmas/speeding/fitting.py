"""Fits a shortcut's weights on the surrogate, a step at a time, on the states that it reaches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..checks import Floats
from ..learning.least_squares import ridge_solve, shrink
from ..learning.recording import PREDICTION, STATE
from ..learning.surrogate import mixed
from ..legacy.shortcut import (
    HISTORY,
    LAST_STATE,
    NEWEST,
    NOISE_AFTER,
    NOISE_BEFORE,
    NOISE_MEAN,
    TERMS,
    Shortcut,
    scales,
)
from .lesson import NOISE, Lesson, adds_noise, pooled

# benchmarks/tuning/speed_up.py scores other values of these.
# How hard weights are pulled towards a first-order step, in proportion to their misfit.
PULL = 0.01
# Off the path, a real model's answer also has a part that no weight can cancel, of this share.
# It is less where the distance is mostly added noise.
DOUBT, NOISY_DOUBT = 0.4, 0.2


class ShortcutFit:
    """For lessons on the same sigmas. `kept` is (shortcuts tried, kept calls) throughout."""

    def __init__(self, lessons: Sequence[Lesson], flow: bool) -> None:
        lesson, known = lessons[0], pooled(lessons, flow)
        self.sigmas, self.calls, bands = lesson.sigmas, lesson.calls, len(known.bands.power)
        # Directions that no recorded vector has: one for each band and prediction that is held.
        unknown = np.arange(HISTORY * bands)
        self.unknown = len(known.band_of) + unknown.reshape(HISTORY, bands)
        vectors = np.pad(known.vectors, [(0, 0), (0, len(unknown))])
        band_of = np.append(known.band_of, unknown % bands)
        self.surrogate = replace(known, vectors=vectors, band_of=band_of)
        every = np.arange(self.calls + 1)
        self.states, self.predictions, self.noises = (
            vectors[lesson.index(vector, every)] for vector in (STATE, PREDICTION, NOISE)
        )
        self.scales = scales(self.sigmas, self.sigmas[0], flow)
        self.targets = (self.states - self.noises) / self.scales[:, None]
        self.unit_noises = self.noises / np.where(every < self.calls, self.sigmas, np.inf)[:, None]
        self.summed = self.unit_noises.cumsum(axis=0)
        self.adds_noise = adds_noise(self.surrogate, lesson)
        self.doubt = NOISY_DOUBT if self.adds_noise else DOUBT

    def errors(self, kept: np.ndarray) -> Floats:
        return self._run(kept)[0]

    def shortcut(self, kept: Sequence[int]) -> tuple[Shortcut, float]:
        """With its rehearsed error."""
        (error,), (weights,) = self._run(np.array([kept]))
        found = Shortcut(calls=self.calls, kept=tuple(kept), weights=weights.astype(np.float32))
        return found, float(error)

    def _run(self, kept: np.ndarray) -> tuple[Floats, Floats]:
        """Each one's error, and its weights."""
        count, steps = kept.shape
        ends = np.column_stack([kept, np.full(count, self.calls)])
        weights = np.zeros((count, steps + 1, TERMS))
        # The terms of a step, and then its target.
        terms = np.zeros((count, TERMS + 1, self.states.shape[1]))
        x = self.states[ends[:, 0]]
        for step in range(steps):
            here, there = ends[:, step], ends[:, step + 1]
            terms[:, NEWEST + 1 : TERMS] = terms[:, NEWEST : TERMS - 1].copy()
            terms[:, NEWEST] = self._prediction(x, here, step)
            self._set_noises(terms, here, there)
            terms[:, TERMS] = self.targets[there]
            weights[:, step] = self._weights(terms, step, here, there)
            y = mixed(weights[:, step], terms[:, :TERMS])
            if step < steps - 1:
                terms[:, LAST_STATE] = y
            x = self.noises[there] + self.scales[there, None] * y
        if count == 1:
            terms[:, TERMS] = self.predictions[-1]
            weights[:, steps] = self._weights(terms, steps - 1, here, there)
        misfits = self.surrogate.band_errors(x - self.states[-1], self.sigmas[-1])
        return np.linalg.norm(misfits, axis=1), weights

    def _prediction(self, x: Floats, call: np.ndarray, step: int) -> Floats:
        recorded = self.predictions[call]
        prediction = self.surrogate.predict(x, self.sigmas[call], self.states[call], recorded)
        answer = self.surrogate.band_norms(prediction - recorded)
        prediction[:, self.unknown[step % HISTORY]] += self.doubt * answer
        return prediction

    def _set_noises(self, terms: Floats, here: np.ndarray, there: np.ndarray) -> None:
        terms[:, NOISE_BEFORE] = self.unit_noises[here]
        if self.adds_noise:
            skipped = np.maximum(there - here - 1, 1)[:, None]
            terms[:, NOISE_AFTER] = self.unit_noises[there]
            terms[:, NOISE_MEAN] = (self.summed[there - 1] - self.summed[here]) / skipped

    def _weights(self, terms: Floats, step: int, here: np.ndarray, there: np.ndarray) -> Floats:
        gram = self.surrogate.gram(terms, self.sigmas[there])
        fitted = ridge_solve(gram[:, :-1, :-1], gram[:, -1, :-1], 1e-10)
        prior = np.zeros_like(fitted)
        share = self.sigmas[there] * self.scales[here] / (self.sigmas[here] * self.scales[there])
        prior[:, LAST_STATE] = np.minimum(share, 1) * (step > 0)
        prior[:, NEWEST] = 1 - prior[:, LAST_STATE]
        return shrink(gram, fitted, prior, PULL)
