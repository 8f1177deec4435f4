"""Fits each step's weights in turn, on the states that the fitted earlier steps really produce."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..checks import Floats
from ..noise_schedule import signal_level
from ..sampling import Model, weighted_sum
from ..solvers import Plan, Step
from .teacher import Teacher

# How many predictions a calibrated step combines with x.
PREDICTIONS = 4
RIDGE = 1e-5


@dataclass(frozen=True)
class Candidate:
    """Before step n, x imitates the teacher's at `states[n]`; the model is told `calls[n]`."""

    states: tuple[float, ...]
    calls: tuple[float, ...]

    def prefix(self, step: int) -> tuple[float, ...]:
        """All that the model call of this step depends on."""
        return self.states[: step + 1] + self.calls[: step + 1]


@dataclass(frozen=True, eq=False)
class Fit:
    candidate: Candidate
    input_scale: float
    plan: Plan
    # Scaled so that its square is the mean error, and one stray image cannot outweigh the rest.
    residual: Floats

    @property
    def error(self) -> float:
        return float(self.residual @ self.residual)


def solve_step(gram: Floats, target: Floats) -> Floats:
    """Ridge least squares for the weights on (x, newest prediction, …), from inner products.

    The ridge acts on x − D, D and the differences of D, which are far less alike than the terms.
    """
    count = len(target)
    basis = np.eye(count) - np.eye(count, k=1)
    if count > 1:
        basis[2:], basis[1] = basis[1:-1].copy(), np.eye(count)[1]
    gram = basis @ gram @ basis.T
    ridge = np.abs(gram.diagonal()) * np.where(np.arange(count) < 2, 1e-9, RIDGE)
    ridge += 1e-14 * gram.trace() + 1e-300
    return basis.T @ np.linalg.solve(gram + np.diag(ridge), basis @ target)


def step_band_weights(teacher: Teacher, sigma: float) -> Floats:
    """What an error in each band of x at sigma adds to the image's, were the data Gaussian."""
    power, alpha = teacher.band_power, signal_level(sigma, teacher.schedule.flow)
    return teacher.band_weights * np.sqrt(power / (alpha**2 * power + sigma**2))


class Student:
    """Keeps the best fit, and its predictions for candidates that begin the same way."""

    def __init__(self, model: Model, noise: Tensor, teacher: Teacher, reuse_bytes: int) -> None:
        self.model, self.noise, self.teacher = model, noise, teacher
        self.noises = range(len(noise))
        self.best: Fit | None = None
        # Half each for the best candidate and the one being tried.
        self._reusable_steps = reuse_bytes // (2 * noise.numel() * noise.element_size())
        self._predictions: dict[tuple[float, ...], Tensor] = {}

    def cost(self, candidate: Candidate) -> int:
        steps = range(len(candidate.calls))
        return len(self.noise) * sum(candidate.prefix(n) not in self._predictions for n in steps)

    def fit(self, candidate: Candidate) -> Fit:
        probe = self.teacher.probe
        input_scale = 1.0
        if candidate.states[0] < self.teacher.sigmas[0]:
            (input_scale,) = self._weights([probe(self.noise)], candidate.states[0])
        x = self.noise * input_scale
        plan, reusable = [], {}
        predictions: list[Tensor] = []
        spectra: list[np.ndarray] = []
        for n, (call, target) in enumerate(
            zip(candidate.calls, (*candidate.states[1:], 0.0), strict=True)
        ):
            denoised = self._predictions.get(candidate.prefix(n))
            if denoised is None:
                denoised = self.model(x, torch.full_like(x.flatten(1)[:, 0], call))
            if n < self._reusable_steps:
                reusable[candidate.prefix(n)] = denoised
            predictions = [denoised, *predictions][:PREDICTIONS]
            spectra = [probe(denoised), *spectra][:PREDICTIONS]
            weights = self._weights([probe(x), *spectra], target)
            plan.append(Step(call, weights))
            x = weighted_sum(weights, [x, *predictions]).to(x.dtype)
        residuals = self.teacher.residuals(probe(x), self.noises)
        errors = np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-30
        fit = Fit(
            candidate, input_scale, tuple(plan), (residuals / np.sqrt(errors * len(x))).ravel()
        )
        if self.best is None or fit.error < self.best.error:
            self.best, self._predictions = fit, reusable
        return fit

    def _weights(self, spectra: list[np.ndarray], sigma: float) -> tuple[float, ...]:
        emphasis = step_band_weights(self.teacher, sigma)[self.teacher.probe.bands]
        target = self.teacher.state_at(sigma, self.noises)
        terms = np.stack([*spectra, target], axis=1) * emphasis
        grams = terms @ terms.swapaxes(1, 2)
        shares = np.ones(len(grams))
        # Reweighted, to minimise the mean of the noises' errors and not of their squares.
        for _ in range(3):
            gram = np.tensordot(shares, grams, axes=1)
            weights = solve_step(gram[:-1, :-1], gram[-1, :-1])
            misfit = np.append(weights, -1)
            squares = np.abs(grams @ misfit @ misfit)
            shares = (squares + 0.01 * squares.mean() + 1e-300) ** -0.5
            shares /= shares.sum()
        return tuple(weights.astype(np.float32).tolist())
