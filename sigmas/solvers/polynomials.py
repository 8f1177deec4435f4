"""The weights of exponential multistep solvers (Xue et al. 2024, section 3).

A step of length h in λ integrates e^λ times a polynomial through earlier predictions. Here u is
λ less the step's start, and every weight is divided by e^λ at the step's end. The last axis of
each array runs over steps. Complex input works, which is how the objective gets its gradient.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..checks import Order

POLYNOMIALS = ("lagrange", "taylor")


def step_orders(order: Order, steps: int, *, lower_at_end: bool = True) -> np.ndarray:
    """Step n has order min(order, n + 1, steps − n). A list is limited by n + 1 alone."""
    available = np.arange(1, steps + 1)
    orders = np.minimum(order, available)
    return np.minimum(orders, available[::-1]) if lower_at_end and np.ndim(order) == 0 else orders


def earlier_nodes(gaps: np.ndarray, count: int) -> list[np.ndarray]:
    """u at each step's latest `count` predictions, newest first.

    Predictions before the first step do not exist. They get distinct stand-ins, and no weight.
    """
    nodes = [np.zeros_like(gaps)]
    for back in range(1, count):
        gap = np.ones_like(gaps)
        gap[..., back:] = gaps[..., :-back]
        nodes.append(nodes[-1] - gap)
    return nodes


def exponential_moments(gaps: np.ndarray, count: int) -> list[np.ndarray]:
    """∫₀ʰ e^(u − h)·uᵏ du for k below `count`, by parts."""
    moments = [-np.expm1(-gaps)]
    for power in range(1, count):
        moments.append(gaps**power - power * moments[-1])
    return moments


def newton_integrals(
    nodes: Sequence[np.ndarray], moments: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The integrals of Newton's basis 1, (u − u₀), (u − u₀)(u − u₁), … from those of uᵏ."""
    integrals = [moments[0]]
    for node in nodes[: len(moments) - 1]:
        moments = [high - node * low for low, high in itertools.pairwise(moments)]
        integrals.append(moments[0])
    return integrals


def prediction_weights(
    nodes: Sequence[np.ndarray], integrals: Sequence[np.ndarray], orders: np.ndarray
) -> np.ndarray:
    """Expands Σₖ integralₖ · (k-th divided difference), for k below each step's order.

    Returns the weight of each node's prediction, as (nodes, ..., steps).
    """
    weights = [integrals[0]]
    divisors: list[np.ndarray | float] = [1.0]
    for k in range(1, len(nodes)):
        integral = integrals[k] * (orders > k)
        newest: np.ndarray | float = 1.0
        for j in range(k):
            distance = nodes[j] - nodes[k]
            divisors[j] = divisors[j] * distance
            newest = newest * -distance
            weights[j] = weights[j] + integral / divisors[j]
        divisors.append(newest)
        weights.append(integral / newest)
    return np.array(weights)


def polynomial_weights(gaps: np.ndarray, orders: np.ndarray, polynomial: str) -> np.ndarray:
    """The paper's w for Lagrange or Taylor polynomials, as (order, ..., steps), newest first."""
    count = int(orders.max())
    nodes, moments = earlier_nodes(gaps, count), exponential_moments(gaps, count)
    integrals = newton_integrals(nodes, moments) if polynomial == "lagrange" else moments
    return prediction_weights(nodes, integrals, orders)
