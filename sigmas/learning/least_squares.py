"""The least-squares problems of a step, from inner products. Leading axes are batches."""

from __future__ import annotations

import numpy as np

from ..checks import Floats

# How many predictions a calibrated step combines with x.
PREDICTIONS = 4
_STEP_RIDGE = 1e-5
_FORECAST_RIDGE = 1e-3
SHRINK = 0.3


def solve_step(gram: Floats) -> Floats:
    """The weights on (x, newest prediction, …). The last row of `gram` is the target's.

    The ridge acts on the differences of the predictions, which are far less alike than they are.
    """
    count = gram.shape[-1] - 1
    basis = np.eye(count) - np.eye(count, k=1)
    if count > 1:
        basis[2:], basis[1] = basis[1:-1].copy(), np.eye(count)[1]
    ridge = np.where(np.arange(count) < 2, 1e-9, _STEP_RIDGE)
    terms, target = basis @ gram[..., :-1, :-1] @ basis.T, gram[..., -1, :-1] @ basis.T
    return ridge_solve(terms, target, ridge) @ basis


def shrink(gram: Floats, weights: Floats, prior: Floats, pull: float = SHRINK) -> Floats:
    """Pulls fitted weights towards `prior`, most where the data says least and misfits most.

    The values of one image are far from independent, so they count as a single observation.
    """
    terms = gram[..., :-1, :-1]
    ridge = pull * squared_misfit(gram, weights) + 1e-14 * np.einsum("...ii", terms) + 1e-300
    damped = terms + ridge[..., None, None] * np.eye(terms.shape[-1])
    return prior + np.linalg.solve(damped, terms @ (weights - prior)[..., None])[..., 0]


def solve_forecast(gram: Floats) -> Floats:
    """The weights on earlier guidance terms. The last row of `gram` is the target's."""
    return ridge_solve(gram[..., :-1, :-1], gram[..., -1, :-1], _FORECAST_RIDGE)


def squared_misfit(gram: Floats, weights: Floats) -> Floats:
    misfit = np.concatenate([weights, -np.ones((*weights.shape[:-1], 1))], axis=-1)
    return np.abs(np.einsum("...a,...ab,...b->...", misfit, gram, misfit))


def ridge_solve(terms: Floats, target: Floats, ridge: Floats | float) -> Floats:
    sizes = np.abs(np.einsum("...ii->...i", terms))
    added = sizes * ridge + 1e-14 * sizes.sum(axis=-1, keepdims=True) + 1e-300
    damped = terms + np.eye(terms.shape[-1]) * added[..., None]
    return np.linalg.solve(damped, target[..., None])[..., 0]
