"""Predicts a schedule's error from the teacher's path alone, at no model call.

Near the path, the model is taken as the teacher's prediction plus a Gaussian denoiser's answer to
the distance from it. Every state is then a sum of the path's vectors within each band, and a
whole fit needs only their inner products.
"""

from __future__ import annotations

import numpy as np

from ..checks import Floats
from ..noise_schedule import signal_level
from .student import PREDICTIONS, solve_step, step_band_weights
from .teacher import Teacher

# Errors lie along the data, where a model answers more strongly than the mean power suggests.
SENSITIVITY = 2.0


class Rehearsal:
    def __init__(self, teacher: Teacher, noises: range) -> None:
        self.teacher = teacher
        path = teacher.path[:, :, noises.start : noises.stop]
        bands = teacher.probe.bands
        self.grams = np.zeros((bands.max() + 1, *2 * [2 * len(teacher.sigmas)]))
        for band, gram in enumerate(self.grams):
            for noise in range(len(noises)):
                vectors = path[:, :, noise][..., bands == band].reshape(len(gram), -1)
                vectors = vectors.astype(np.float64)
                gram += vectors @ vectors.T

    def error(self, states: tuple[float, ...]) -> float:
        """In arbitrary units, for calls at these sigmas."""
        power = SENSITIVITY * self.teacher.band_power[:, None]
        x = self._on_path(self.teacher.sigmas[0])[0]
        if states[0] < self.teacher.sigmas[0]:
            x, _ = self._step([x], states[0])
        predictions: list[Floats] = []
        for sigma, target in zip(states, (*states[1:], 0.0), strict=True):
            state, prediction = self._on_path(sigma)
            alpha = signal_level(sigma, self.teacher.schedule.flow)
            answer = alpha * power / (alpha**2 * power + sigma**2) * (x - state)
            predictions = [prediction + answer, *predictions][:PREDICTIONS]
            x, error = self._step([x, *predictions], target)
        return error

    def _on_path(self, sigma: float) -> Floats:
        """x and the prediction, each as (bands, vectors)."""
        index, neighbours = self.teacher.interpolation(sigma)
        coefficients = np.zeros((2, len(self.grams), 2, len(self.teacher.sigmas)))
        coefficients[..., index : index + 2] = neighbours[:, None]
        return coefficients.reshape(2, len(self.grams), -1)

    def _step(self, terms: list[Floats], sigma: float) -> tuple[Floats, float]:
        rows = np.stack([*terms, self._on_path(sigma)[0]], axis=1)
        weighted = rows * step_band_weights(self.teacher, sigma)[:, None, None]
        gram = (weighted @ self.grams @ weighted.swapaxes(1, 2)).sum(axis=0)
        weights = solve_step(gram[:-1, :-1], gram[-1, :-1])
        misfit = np.append(weights, -1)
        return weights @ rows[:, :-1], float(np.sqrt(abs(misfit @ gram @ misfit)))
