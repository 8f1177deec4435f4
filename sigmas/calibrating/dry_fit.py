"""Predicts a run's error from the teacher's path alone, at no model call.

Near the path, the model is taken as the teacher's prediction plus a Gaussian denoiser's answer to
the distance from it. Every state is then a sum of the path's vectors within each band, and a
whole fit needs only their inner products. Such sums are held as (runs tried, bands, vectors).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from ..learning.least_squares import PREDICTIONS, solve_forecast, solve_step
from ..noise.noise_schedule import signal_level
from ..solvers.forecasts import FORECAST_TERMS
from ..solvers.plans import Plan
from .task import Noise
from .teacher import GUIDANCE, PREDICTION, STATE, Teacher

# Errors lie along the data, where a model answers more strongly than the mean power suggests.
SENSITIVITY = 2.0


@dataclass(frozen=True)
class Outcome:
    """For each run tried. `forecasts` is (runs, steps, terms), and 0 on a guided step."""

    band_errors: Floats
    input_scales: Floats
    forecasts: Floats

    @property
    def errors(self) -> Floats:
        return np.linalg.norm(self.band_errors, axis=1)


class Rehearsal:
    def __init__(self, teacher: Teacher, noises: Sequence[Noise]) -> None:
        self.teacher = teacher
        probe, size = teacher.probe, teacher.paths[0].probes[..., 0].size
        self.grams = np.zeros((len(teacher.band_power), size, size))
        for run, row in noises:
            vectors = teacher.paths[run].probes.reshape(size, -1)
            for band, gram in enumerate(self.grams):
                part = vectors[:, (probe.bands == band) & (probe.rows == row)].astype(np.float64)
                gram += part @ part.T
        self.grams /= sum(int((probe.rows == row).sum()) for _, row in noises)

    def fit(self, calls: Floats, skipped: np.ndarray | None = None) -> Outcome:
        """Fits each row of `calls`, with no negative pass on the steps that are `skipped`."""
        ends = self.teacher.sigmas[[0, -1]]
        targets = np.column_stack([calls[:, 1:], np.full(len(calls), ends[1])])
        x = self._on_path(np.full(len(calls), ends[0]))[STATE]
        scales, x = self._step([x], calls[:, 0])
        predictions: list[Floats] = []
        added = [0 * x] * FORECAST_TERMS
        forecasts = np.zeros((*calls.shape, FORECAST_TERMS))
        for n, (sigma, target) in enumerate(zip(calls.T, targets.T, strict=True)):
            on_path = self._on_path(sigma)
            prediction = self._predict(x, sigma, on_path)
            if skipped is not None:
                skip, true = skipped[:, n, None, None], on_path[GUIDANCE]
                if skip.any():
                    weights = solve_forecast(self._gram([*added, true], sigma))
                    forecasts[:, n] = weights * skip[:, 0]
                    prediction = prediction + skip * (_sum(weights, added) - true)
                newer = zip(added, [true, *added], strict=False)
                added = [np.where(skip, kept, shifted) for kept, shifted in newer]
            predictions = [prediction, *predictions][:PREDICTIONS]
            _, x = self._step([x, *predictions], target)
        return Outcome(self._band_errors(x), scales[:, 0], forecasts)

    def error_of(self, plan: Plan) -> float:
        """For a plan whose weights are given."""
        x = self._on_path(self.teacher.sigmas[:1])[STATE]
        predictions: list[Floats] = []
        for step in plan:
            if step.weights:
                sigma = np.array([step.sigma])
                predictions.insert(0, self._predict(x, sigma, self._on_path(sigma)))
                x = _sum(np.array([step.weights]), [x, *predictions][: len(step.weights)])
        return float(np.linalg.norm(self._band_errors(x)))

    def _band_errors(self, result: Floats) -> Floats:
        last = self.teacher.sigmas[-1:]
        misfit = (result - self._on_path(last)[STATE]).swapaxes(0, 1)
        squares = (misfit @ self.grams * misfit).sum(axis=2).T
        return np.sqrt(np.abs(squares)) * self.teacher.band_weights(last)

    def _on_path(self, sigmas: Floats) -> Floats:
        """Each of the path's vectors at these sigmas."""
        found = self.teacher.coefficients(sigmas).swapaxes(0, 1)[:, :, None]
        return np.broadcast_to(found, (*found.shape[:2], *self.grams.shape[:2]))

    def _predict(self, x: Floats, sigmas: Floats, on_path: Floats) -> Floats:
        power, sigma = SENSITIVITY * self.teacher.band_power, sigmas[:, None]
        alpha = signal_level(sigma, self.teacher.schedule.flow)
        answer = alpha * power / (alpha**2 * power + sigma**2)
        return on_path[PREDICTION] + answer[..., None] * (x - on_path[STATE])

    def _gram(self, terms: Sequence[Floats], sigmas: Floats) -> Floats:
        rows = np.stack(terms, axis=2) * self.teacher.band_weights(sigmas)[..., None, None]
        by_band = rows.swapaxes(0, 1)
        products = by_band.reshape(len(self.grams), -1, rows.shape[-1]) @ self.grams
        return (products.reshape(by_band.shape) @ by_band.swapaxes(2, 3)).sum(axis=0)

    def _step(self, terms: list[Floats], sigmas: Floats) -> tuple[Floats, Floats]:
        """The weights, and the state that they give."""
        weights = solve_step(self._gram([*terms, self._on_path(sigmas)[STATE]], sigmas))
        return weights, _sum(weights, terms)


def _sum(weights: Floats, terms: Sequence[Floats]) -> Floats:
    return np.einsum("kn,nkbv->kbv", weights, np.stack(terms))
