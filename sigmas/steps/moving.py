"""Moves a fitted solver onto another range of sigmas, or into a prompt's range."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..checks import Floats
from ..noise.noise_schedule import to_lambda, to_sigma
from ..noise.spacing import strictly_falling
from ..solvers.fitted import Solver, as_stored
from ..solvers.plans import Step
from ..solvers.robust_solver import robust_plan
from .windows import Windows

# In λ. Within this of its own ends a solver keeps its calls, and only bridges the gap.
BRIDGED = 0.1
# What a step had learnt fades as its length changes by this share.
_FADE = 0.7
# Stands in for the λ of pure noise.
_TOP = -8.0


def moved(
    solver: Solver, first: float, last: float, windows: Windows, guidance: float | None
) -> Solver:
    """For a run from sigma `first` to `last`, with a call in each of `windows`."""
    ends = [[solver.first_sigma, solver.last_sigma], [first, last]]
    if np.ptp(to_lambda(ends, solver.flow), axis=0).max() <= BRIDGED:
        solver = solver.between(first, last)
    else:
        solver = _on_calls(solver, _stretched(solver, first, last), guidance)
    calls = solver.calls.double().numpy()
    if windows.met_by(calls[:-1]):
        return solver
    # A first call that was lowered may go back to the top.
    met = windows.meet(calls[:-1], first_may_move=calls[0] < solver.first_sigma)
    scale = 1.0 if met[0] == first else float(np.float32(solver.input_scale * met[0] / calls[0]))
    solver = _on_calls(solver, np.append(met, last), guidance)
    return replace(solver, first_sigma=first, input_scale=scale)


def _stretched(solver: Solver, first: float, last: float) -> Floats:
    """The calls keep their places between the ends. One that finishes moves half as far there."""
    old = to_lambda(solver.calls.double().numpy(), solver.flow).clip(_TOP)
    top, bottom = to_lambda([first, last], solver.flow).clip(_TOP)
    if last == 0:
        old = old[:-1]
        bottom = old[-1] + 0.5 * (top - old[0])
    inner = np.interp(old, old[[0, -1]], [top, bottom])[1 : len(solver.plan)]
    calls = np.array([first, *to_sigma(inner, solver.flow), last])
    return strictly_falling(calls).astype(np.float64)


def _on_calls(solver: Solver, calls: Floats, guidance: float | None) -> Solver:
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
    lengths = np.diff(to_lambda([before, calls], solver.flow).clip(_TOP), axis=1).clip(1e-3, 3)
    # A step's weights undo part of the step before, so all fade alike.
    kept = np.exp(-((np.abs(np.log(lengths[1] / lengths[0])).max() / _FADE) ** 2))
    rows = new + kept * (fitted - old)
    plan = tuple(
        as_stored(Step(*each)) for each in zip(calls.tolist(), map(tuple, rows), strict=False)
    )
    first, last = calls[[0, -1]].tolist()
    return replace(solver, first_sigma=first, input_scale=1.0, plan=plan, last_sigma=last)
