"""Each solver as a plan: the weights of every step, worked out before the first model call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..checks import Floats, Numbers, Order, check_choice, check_order, check_sigmas
from ..noise.noise_schedule import TERMINAL_SIGMA, signal_level, to_lambda
from .polynomials import (
    earlier_nodes,
    exponential_moments,
    newton_integrals,
    polynomial_weights,
    prediction_weights,
    step_orders,
)

DEFAULT_SOLVER = "unipc_sharp"
SOLVERS = (DEFAULT_SOLVER, "unipc_bh2", "unipc_bh1", "dpmpp", "scire")
# SciRE-Solver's φ₁(3), and the step length in λ from which it applies in full.
_SCIRE_PHI = 2 / 3
_SCIRE_FULL_STEP = 0.5
# Two calls that lie close together differ mostly by the model's own error.
_MOST_EXTRAPOLATION = 1 / 3


@dataclass(frozen=True)
class Step:
    """Call the model at `sigma`; then x ← weights · (x, that prediction, the one before, …).

    With no weights, x stays and the prediction is dropped.
    """

    sigma: float
    weights: tuple[float, ...] = ()

    @classmethod
    def of(cls, sigma: float, weights: list[float]) -> Step:
        """Drops zeros at the end, each of which would cost a pass over the latent."""
        count = len(weights)
        while count > 2 and weights[count - 1] == 0:
            count -= 1
        return cls(sigma, tuple(weights[:count]))


Plan = tuple[Step, ...]


def check_falling(sigmas: Numbers, flow: bool) -> Floats:
    values = check_sigmas("sigmas", sigmas, flow=flow)
    rises = np.flatnonzero(np.diff(values) > 0)
    if rises.size:
        before, after = values[rises[0] : rises[0] + 2]
        raise ValueError(
            f"The sigmas are rising, from {before:g} to {after:g}, and this sampler only "
            "denoises. Use falling sigmas, or a stock sampler such as euler for unsampling."
        )
    return values


def plan_solver(solver: str, sigmas: Numbers, order: Order, flow: bool) -> Plan:
    check_choice("solver", solver, SOLVERS)
    values = check_falling(sigmas, flow)
    order = check_order(order, max(len(values) - 1, 0))

    def weights(falling: Floats, moving: np.ndarray) -> Floats:
        moving_order = order if isinstance(order, int) else [order[n] for n in moving]
        return _weights(solver, falling, moving_order, flow)

    return plan_of(values, weights)


def plan_of(sigmas: Floats, weights: Callable[[Floats, np.ndarray], Floats]) -> Plan:
    """A repeated sigma is a step that changes nothing. `weights` gets the rest, and their steps."""
    moving = np.flatnonzero(np.diff(sigmas) < 0)
    plan = [Step(sigma) for sigma in sigmas[:-1].tolist()]
    if moving.size:
        rows = weights(np.append(sigmas[moving], sigmas[-1]), moving)
        for n, row in zip(moving.tolist(), rows.T.tolist(), strict=True):
            plan[n] = Step.of(plan[n].sigma, row)
    return tuple(plan)


def _weights(solver: str, sigmas: Floats, order: Order, flow: bool) -> Floats:
    """(terms, steps) for strictly falling sigmas: x's weight, then the predictions'."""
    lambdas, alphas = to_lambda(sigmas, flow), signal_level(sigmas[1:], flow)
    gaps = np.maximum(np.diff(lambdas), 1e-12)
    orders = step_orders(order, len(gaps), lower_at_end=bool(sigmas[-1] == 0))
    if sigmas[-1] == 0:
        orders[-1] = 1  # a polynomial in λ has no value at infinity
    kept = sigmas[1:] / sigmas[:-1]
    if solver == "scire":
        return np.vstack([kept, alphas * _scire(gaps, orders)])

    # UniPC's B(h). bh1 grows without bound on the step from pure noise, so that one uses bh2.
    b_of_h = -np.expm1(-gaps)
    if solver == "unipc_bh1":
        b_of_h = np.where(lambdas[:-1] > -np.log(TERMINAL_SIGMA), gaps, b_of_h)
    predictor = alphas * _predictor(gaps, orders, b_of_h)
    if solver == "dpmpp":
        return np.vstack([kept, predictor])

    # The corrector redoes step n once the next call is in. That changes x by a sum of
    # predictions, which step n + 1 takes into its own weights, so no second x is held.
    unused = np.zeros_like(gaps)
    correction = alphas * _corrector(gaps, orders, b_of_h) - np.vstack([unused, predictor])
    weights = np.vstack([kept, predictor, unused])
    weights[1:, 1:] += kept[1:] * correction[:, :-1]
    if solver == "unipc_sharp" and sigmas[-1] == 0 and len(gaps) > 1:
        # The last prediction is blurred in proportion to e^−2λ, so that is extrapolated to 0.
        onward = min(1 / np.expm1(2 * gaps[-2]), _MOST_EXTRAPOLATION)
        weights[1:3, -1] += onward, -onward
    return weights


def _predictor(gaps: Floats, orders: np.ndarray, b_of_h: Floats) -> Floats:
    """Lagrange weights, but at order 2 the slope gets B(h)·h/2, as in UniPC and DPM-Solver++(2M).

    At order 3, Taylor weights with a slope that is accurate enough for that order are Lagrange's.
    """
    count = int(orders.max())
    nodes = earlier_nodes(gaps, count)
    integrals = newton_integrals(nodes, exponential_moments(gaps, count))
    if count > 1:
        integrals[1] = np.where(orders == 2, b_of_h * gaps / 2, integrals[1])
    return prediction_weights(nodes, integrals, orders)


def _corrector(gaps: Floats, orders: np.ndarray, b_of_h: Floats) -> Floats:
    """UniC: Lagrange weights with the step's end as one more node; B(h)/2 on it at order 1."""
    count = int(orders.max())
    nodes = [gaps, *earlier_nodes(gaps, count)]
    moments = exponential_moments(gaps, count + 1)
    integrals = newton_integrals(nodes, moments)
    integrals[1] = np.where(orders == 1, (b_of_h / 2 - moments[0]) * gaps, integrals[1])
    return prediction_weights(nodes, integrals, orders + 1)


def _scire(gaps: Floats, orders: np.ndarray) -> Floats:
    """The recursive difference of Li et al. (2023): derivative estimates are divided by φ₁.

    A constant φ₁ would leave every order converging as the first, so it fades on short steps.
    """
    weights = polynomial_weights(gaps, orders, "lagrange")
    first_order = np.zeros_like(weights)
    first_order[0] = weights.sum(axis=0)
    gain = (1 / _SCIRE_PHI - 1) * np.minimum(1, gaps / _SCIRE_FULL_STEP) ** 2
    return weights + gain * (weights - first_order)
