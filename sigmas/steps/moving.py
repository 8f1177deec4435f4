"""Moves a fitted solver onto another range of sigmas, or into a prompt's range."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Floats
from ..noise.noise_schedule import to_lambda, to_sigma
from ..noise.spacing import strictly_falling
from ..solvers.fitted import Solver, as_stored
from ..solvers.plans import Step
from ..solvers.robust_solver import robust_plan
from .windows import Windows

# In λ. Within this of its own ends a solver keeps its calls, and only bridges the gap.
BRIDGED = 0.1
# A fit survives a call's move into a range while no step's length in λ changes by more than this
# ratio.
_MOST_STRAIN = 1.35
# What a fit had learnt fades as an end moves by this much in λ.
_FADE = 1.3
# A finishing run's last call follows its first by this share.
_FOLLOWING = 0.4
# Stands in for the λ of pure noise.
_TOP = -8.0


def stretched(solver: Solver, first: float, last: float, guidance: float | None) -> Solver:
    """For a run from sigma `first` to `last`."""
    ends = [[solver.first_sigma, solver.last_sigma], [first, last]]
    if (gap := np.ptp(to_lambda(ends, solver.flow), axis=0).max()) <= BRIDGED:
        return solver.between(first, last)
    # The calls keep their places between the ends.
    old = _lambdas(solver.calls.double().numpy(), solver.flow)
    top, bottom = _lambdas([first, last], solver.flow)
    if last == 0:
        old = old[:-1]
        bottom = old[-1] + _FOLLOWING * (top - old[0])
    inner = np.interp(old, old[[0, -1]], [top, bottom])[1 : len(solver.plan)]
    calls = np.array([first, *to_sigma(inner, solver.flow), last])
    kept = np.exp(-((gap / _FADE) ** 2))
    return _on_calls(solver, strictly_falling(calls).astype(np.float64), guidance, kept)


def into_windows(solver: Solver, windows: Windows, guidance: float | None) -> Solver | None:
    """With a call in each. None if the fit would then do worse than the free pair."""
    calls, first = solver.calls.double().numpy(), solver.first_sigma
    if windows.met_by(calls[:-1]):
        return solver
    # A first call that was lowered may go back to the top.
    met = np.append(windows.meet(calls[:-1], first_may_move=calls[0] < first), calls[-1])
    before, after = _lambdas(calls, solver.flow), _lambdas(met, solver.flow)
    ratios = np.diff(after).clip(1e-3) / np.diff(before).clip(1e-3)
    if max(*ratios, *(1 / ratios)) > _MOST_STRAIN or abs(after[0] - before[0]) > BRIDGED:
        return None
    scale = 1.0 if met[0] == first else float(np.float32(solver.input_scale * met[0] / calls[0]))
    return replace(_on_calls(solver, met, guidance), first_sigma=first, input_scale=scale)


def _lambdas(sigmas: ArrayLike, flow: bool) -> Floats:
    return to_lambda(sigmas, flow).clip(_TOP)


def _on_calls(solver: Solver, calls: Floats, guidance: float | None, kept: float = 1) -> Solver:
    """The free pair's weights on these calls, plus what the fit had added to them on its own."""
    before = solver.calls.double().numpy()
    terms = max(4, *(len(step.weights) for step in solver.plan))
    old, new, fitted = (
        np.array([(*step.weights, *[0.0] * terms)[:terms] for step in plan])
        for plan in (
            *(robust_plan(each, solver.flow, guidance) for each in (before, calls)),
            solver.plan,
        )
    )
    # What was added grows with the step, whose size is the weight of all its predictions.
    old_size, new_size = (each[:, 1:].sum(axis=1, keepdims=True) for each in (old, new))
    rows = new + kept * (fitted - old) * (new_size / old_size.clip(1e-6)).clip(0, 10)
    plan = tuple(
        as_stored(Step(*each)) for each in zip(calls.tolist(), map(tuple, rows), strict=False)
    )
    first, last = calls[[0, -1]].tolist()
    return replace(solver, first_sigma=first, input_scale=1.0, plan=plan, last_sigma=last)
