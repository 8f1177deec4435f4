"""Fits whole calibrations on the surrogate, to compare their sigmas at no model call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from ..learning.least_squares import PREDICTIONS, solve_forecast, solve_step
from ..solvers.forecasts import FORECAST_TERMS
from ..solvers.plans import Plan
from .local_model import LocalModel, inner_products, mixed
from .recording import PREDICTION, STATE
from .task import Noise
from .teacher import GUIDANCE, Teacher


@dataclass(frozen=True)
class Outcome:
    """For each run tried. `forecasts` is (runs, steps, terms), and 0 on a guided step."""

    band_errors: Floats
    input_scales: Floats
    forecasts: Floats

    @property
    def errors(self) -> Floats:
        return np.linalg.norm(self.band_errors, axis=1)


class DryFit:
    def __init__(self, teacher: Teacher, noises: Sequence[Noise]) -> None:
        self.teacher, probe = teacher, teacher.probe
        vectors = [path.probes.reshape(-1, len(probe.rows)) for path in teacher.paths]
        grams = np.sum([inner_products(vectors[run], probe, row) for run, row in noises], axis=0)
        values = sum(int((probe.rows == row).sum()) for _, row in noises)
        self.local_model = LocalModel.of(grams / values, teacher.bands)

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
            prediction = self.local_model.predict(x, sigma, on_path[STATE], on_path[PREDICTION])
            if skipped is not None:
                skip, true = skipped[:, n, None], on_path[GUIDANCE]
                if skip.any():
                    gram = self.local_model.gram(np.stack([*added, true], axis=1), sigma)
                    weights = solve_forecast(gram)
                    forecasts[:, n] = weights * skip
                    prediction = prediction + skip * (mixed(weights, added) - true)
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
                predictions.insert(0, self.local_model.predict(x, sigma, *self._on_path(sigma)[:2]))
                x = mixed(np.array([step.weights]), [x, *predictions][: len(step.weights)])
        return float(np.linalg.norm(self._band_errors(x)))

    def _band_errors(self, result: Floats) -> Floats:
        last = self.teacher.sigmas[-1:]
        return self.local_model.band_errors(result - self._on_path(last)[STATE], last[0])

    def _on_path(self, sigmas: Floats) -> Floats:
        """Each of the path's vectors at these sigmas."""
        return self.teacher.coefficients(sigmas).swapaxes(0, 1) @ self.local_model.vectors

    def _step(self, terms: list[Floats], sigmas: Floats) -> tuple[Floats, Floats]:
        """The weights, and the state that they give."""
        stacked = np.stack([*terms, self._on_path(sigmas)[STATE]], axis=1)
        weights = solve_step(self.local_model.gram(stacked, sigmas))
        return weights, mixed(weights, stacked[:, :-1])
