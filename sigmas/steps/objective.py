"""The error bound that the optimised steps minimise (Xue et al. 2024, section 4)."""

from __future__ import annotations

import numpy as np

from ..checks import Floats, Numbers
from ..solvers.polynomials import polynomial_weights, step_orders
from .options import Options

# The authors' program keeps this many first steps, and the last, out of the pooled sum.
SEPARATE_STEPS = 3
_COMPLEX_STEP = 1e-30


def prediction_error(lambdas: np.ndarray, p: float) -> np.ndarray:
    """ε = σᵖ/α on the variance-preserving scale, where α² + σ² = 1."""
    snr = np.exp(2 * lambdas)
    return np.exp((1 - p) / 2 * np.log(1 + snr) - lambdas)


class Objective:
    """smooth(λ) + Σ|pooled(λ)| for a fixed number of steps, over rising λ₀ … λ_N."""

    def __init__(self, steps: int, options: Options) -> None:
        self.options = options
        self.orders = step_orders(options.order, steps)
        step = np.arange(steps)
        pooled = (options.objective == "printed") | (step >= SEPARATE_STEPS) & (step < steps - 1)
        self.separate = ~pooled
        # pooling[j, n, i] is 1 where pooled step n uses evaluation i as its j-th newest.
        back = np.arange(self.orders.max())[:, None]
        self.evaluation = np.maximum(step - back, 0)
        used = pooled & (back < self.orders)
        pooling = used[..., None] & (self.evaluation[..., None] == step)
        self.pooling = pooling[..., pooling.any(axis=(0, 1))].astype(np.float64)
        # A longer step moves every later λ.
        self.nudges = np.triu(np.ones((steps, steps + 1)), 1) * (_COMPLEX_STEP * 1j)

    def terms(self, lambdas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For λ of shape (rows, N + 1): smooth (rows,) and pooled (rows, evaluations)."""
        gaps = lambdas[:, 1:] - lambdas[:, :-1]
        weights = polynomial_weights(gaps, self.orders, self.options.polynomial)
        errors = prediction_error(lambdas, self.options.p)[:, self.evaluation].swapaxes(0, 1)
        products = weights * errors * np.exp(lambdas[:, 1:])
        apart = products[..., self.separate]
        smooth = np.sqrt((apart * apart).sum(axis=0)).sum(axis=-1)
        return smooth, (products @ self.pooling).sum(axis=0)

    def value(self, lambdas: Numbers) -> float:
        smooth, pooled = self.terms(np.asarray(lambdas, dtype=np.float64)[None])
        return float(smooth[0] + np.abs(pooled).sum())

    def derivatives(self, lambdas: Floats) -> tuple[Floats, Floats]:
        """The terms' derivatives by each step's length: (N,) and (N, evaluations).

        Complex-step differentiation subtracts nothing, so these are exact to rounding.
        """
        smooth, pooled = self.terms(lambdas + self.nudges)
        return smooth.imag / _COMPLEX_STEP, pooled.imag / _COMPLEX_STEP
