"""Fits a shortcut's weights in rehearsal, a step at a time, on the states that it reaches."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..checks import Floats
from ..learning.least_squares import ridge_solve, shrink
from ..learning.recording import PREDICTION, STATE
from ..learning.rehearsal import mixed
from ..solvers.shortcut import (
    LAST_STATE,
    NEWEST,
    NOISE_AFTER,
    NOISE_BEFORE,
    NOISE_MEAN,
    NOISE_SLOPE,
    TERMS,
    Shortcut,
    between,
    scales,
)
from .lesson import NOISE, Lesson, adds_noise, pooled

# How hard weights are pulled towards a first-order step, in proportion to their misfit.
PULL = 0.01


class ShortcutFit:
    """For lessons on the same sigmas. `kept` is (shortcuts tried, kept calls) throughout."""

    def __init__(self, lessons: Sequence[Lesson], flow: bool) -> None:
        lesson, self.rehearsal = lessons[0], pooled(lessons, flow)
        self.sigmas, self.calls, vectors = lesson.sigmas, lesson.calls, self.rehearsal.vectors
        every = np.arange(self.calls + 1)
        self.states, self.predictions, self.noises = (
            vectors[lesson.index(vector, every)] for vector in (STATE, PREDICTION, NOISE)
        )
        # x and the prediction at each call of a shortcut that really ran.
        self.tried = vectors[3 * len(every) :].reshape(2, -1, vectors.shape[1])
        self.scales = scales(self.sigmas, self.sigmas[0], flow)
        self.targets = (self.states - self.noises) / self.scales[:, None]
        self.unit_noises = self.noises / np.where(every < self.calls, self.sigmas, np.inf)[:, None]
        self.adds_noise = adds_noise(self.rehearsal, lesson)

    def errors(self, kept: np.ndarray) -> Floats:
        return self._run(kept)[0]

    def error_of(self, shortcut: Shortcut) -> float:
        """For weights that are given."""
        return float(self._run(np.array([shortcut.kept]), shortcut.weights)[0][0])

    def shortcut(self, kept: Sequence[int]) -> Shortcut:
        weights = self._run(np.array([kept]))[1][0].astype(np.float32)
        return Shortcut(calls=self.calls, kept=tuple(map(int, kept)), weights=weights)

    def _run(self, kept: np.ndarray, given: np.ndarray | None = None) -> tuple[Floats, Floats]:
        """Each one's error, and its weights."""
        count, steps = kept.shape
        ends = np.column_stack([kept, np.full(count, self.calls)])
        weights = np.zeros((count, steps + 1, TERMS))
        # The terms of a step, and then its target.
        terms = np.zeros((count, TERMS + 1, self.states.shape[1]))
        x = self.states[ends[:, 0]]
        for step in range(steps):
            here, there = ends[:, step], ends[:, step + 1]
            known = (
                self.tried[:, step]
                if self.tried.size
                else (self.states[here], self.predictions[here])
            )
            terms[:, NEWEST + 1 : TERMS] = terms[:, NEWEST : TERMS - 1].copy()
            terms[:, NEWEST] = self.rehearsal.predict(x, self.sigmas[here], *known)
            self._set_noises(terms, here, there)
            terms[:, TERMS] = self.targets[there]
            weights[:, step] = (
                self._weights(terms, step, here, there) if given is None else given[step]
            )
            y = mixed(weights[:, step], terms[:, :TERMS])
            if step < steps - 1:
                terms[:, LAST_STATE] = y
            x = self.noises[there] + self.scales[there, None] * y
        if count == 1:
            terms[:, TERMS] = self.predictions[-1]
            weights[:, steps] = self._weights(terms, steps - 1, here, there)
        misfits = self.rehearsal.band_errors(x - self.states[-1], self.sigmas[-1])
        return np.linalg.norm(misfits, axis=1), weights

    def _set_noises(self, terms: Floats, here: np.ndarray, there: np.ndarray) -> None:
        terms[:, NOISE_BEFORE] = self.unit_noises[here]
        if self.adds_noise:
            mean, slope = between(here[:, None], there[:, None], np.arange(self.calls + 1))
            terms[:, NOISE_AFTER] = self.unit_noises[there]
            terms[:, NOISE_MEAN] = mean @ self.unit_noises
            terms[:, NOISE_SLOPE] = slope @ self.unit_noises

    def _weights(self, terms: Floats, step: int, here: np.ndarray, there: np.ndarray) -> Floats:
        gram = self.rehearsal.gram(terms, self.sigmas[there])
        fitted = ridge_solve(gram[:, :-1, :-1], gram[:, -1, :-1], 1e-10)
        prior = np.zeros_like(fitted)
        share = self.sigmas[there] * self.scales[here] / (self.sigmas[here] * self.scales[there])
        prior[:, LAST_STATE] = np.minimum(share, 1) * (step > 0)
        prior[:, NEWEST] = 1 - prior[:, LAST_STATE]
        return shrink(gram, fitted, prior, PULL)
