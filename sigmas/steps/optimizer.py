"""Minimises the objective over the interior λ, with both ends fixed."""

from __future__ import annotations

import warnings
from functools import lru_cache

import numpy as np

from ..checks import Floats
from .objective import Objective
from .options import Options

# Below this, the divided differences in the weights lose their precision.
_SHORTEST_STEP = 1e-4


def shortest_step(span: float, steps: int, options: Options) -> float:
    """`min_step`, lowered where the range is too short to leave any choice."""
    return min(max(options.min_step, _SHORTEST_STEP), 0.9 * span / steps)


def _feasible_gaps(gaps: Floats, span: float, shortest: Floats) -> Floats:
    excess = np.maximum(gaps - shortest, 1e-12)
    return shortest + excess * (span - shortest.sum()) / excess.sum()


def optimize_lambdas(start: Floats, options: Options, overhang: float = 0.0) -> Floats:
    """Takes rising λ₀ … λ_N, and returns the optimum between the same ends.

    No model call is put within `overhang` of the end.

    The optimum lies on kinks of the absolute values, where gradient methods stall at a point that
    depends on rounding. So each |c| becomes c + 2t, with t ≥ 0 and t ≥ −c. That is smooth, and
    unlike t ≥ ±c it keeps the large curvatures of the c, which nearly cancel, in one function:
    SLSQP then needs a tenth of the iterations.
    """
    # Imported here, so that neither a host's start-up nor a cache hit pays for it.
    from scipy.optimize import minimize

    steps, span = len(start) - 1, start[-1] - start[0]
    if steps == 1 or options.objective == "none":
        return start
    objective = Objective(steps, options)
    shortest = np.full(steps, shortest_step(span - overhang, steps, options))
    shortest[-1] = max(shortest[-1], overhang)
    even_gaps = _feasible_gaps(np.full(steps, span / steps), span, shortest)
    slacks = objective.pooling.shape[-1]

    def lambdas_of(point: Floats) -> Floats:
        return start[0] + np.append(0, point[:steps].cumsum())

    first_gaps = _feasible_gaps(np.diff(start), span, shortest)
    # SLSQP's first guess at the curvature is 1, and this scale brings ours near it.
    scale = 5 / objective.value(lambdas_of(even_gaps))

    @lru_cache(maxsize=1)
    def terms(point: bytes) -> tuple[float, Floats]:
        smooth, pooled = objective.terms(lambdas_of(np.frombuffer(point))[None])
        return scale * (smooth[0] + pooled.sum()), scale * pooled[0]

    @lru_cache(maxsize=1)
    def derivatives(point: bytes) -> tuple[Floats, Floats]:
        smooth, pooled = objective.derivatives(lambdas_of(np.frombuffer(point)))
        return scale * (smooth + pooled.sum(axis=1)), scale * pooled.T

    is_gap = np.append(np.ones(steps), np.zeros(slacks))
    constraints = [{"type": "eq", "fun": lambda z: z @ is_gap - span, "jac": lambda _: is_gap}]
    if slacks:
        constraints.append(
            {
                "type": "ineq",
                "fun": lambda z: z[steps:] + terms(z.tobytes())[1],
                "jac": lambda z: np.hstack([derivatives(z.tobytes())[1], np.eye(slacks)]),
            }
        )

    def descend(gaps: Floats) -> tuple[Floats, bool]:
        point = np.append(gaps, np.zeros(slacks))
        point[steps:] = np.maximum(0, -terms(point.tobytes())[1])
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            result = minimize(
                lambda z: terms(z.tobytes())[0] + 2 * z[steps:].sum(),
                point,
                jac=lambda z: np.append(derivatives(z.tobytes())[0], np.full(slacks, 2.0)),
                method="SLSQP",
                bounds=[(least, span) for least in shortest] + [(0, None)] * slacks,
                constraints=constraints,
                options={"maxiter": 200, "ftol": 1e-12},
            )
        return _feasible_gaps(result.x[:steps], span, shortest), result.success

    found, converged = descend(first_gaps)
    candidates = [first_gaps, found]
    if not converged:
        # A start with one very long step can throw SLSQP off; equal steps do not.
        candidates.append(descend(even_gaps)[0])
    values = [objective.value(lambdas_of(gaps)) for gaps in candidates]
    best = lambdas_of(candidates[int(np.nanargmin(values))])
    best[-1] = start[-1]
    return best
