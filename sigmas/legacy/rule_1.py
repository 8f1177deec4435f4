"""Rule 1's constants. Its images name only the rule, so their plans are made again from these."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..speeding.options import SpeedUpOptions
from ..speeding.plan import Outline, Plan
from ..speeding.planning import Problem, first_calls, plan_of
from ..speeding.surrogate import Surrogate

_SMALL = Surrogate(
    level=4,
    spread=1.5,
    mean=1,
    rough=0.6,
    fault=0.03,
    length=1.7,
    tilt=0.5,
    response=8,
    guidance=0,
    jitter=0,
    jacobian_scale=0.96,
    jacobian_noise=0.7,
)
_LARGE = replace(_SMALL, level=16, spread=3.5, tilt=0.2)
_NOISY = replace(
    _SMALL, level=1.2, spread=1.7, mean=0.3, rough=0.2, fault=0.015, length=2, tilt=0.4, response=1
)
_LARGE_FROM_OCTAVES = 6
# With more error than this on the surrogate, a speed made more calls than it otherwise may.
_LIMIT = 0.15


def rule_1_plan(problem: Problem, options: SpeedUpOptions) -> Plan:
    surrogates = _LARGE if problem.octaves >= _LARGE_FROM_OCTAVES else _SMALL, _NOISY
    problem = replace(problem, surrogates=surrogates, borders=(), horizons=_next_real_calls)
    outline = Outline(real=first_calls(problem, options, limit=_LIMIT))
    return replace(plan_of(problem, outline), rule=1)


def _next_real_calls(real: np.ndarray) -> np.ndarray:
    """Each answer helped to put right the state of the next real call, or the result."""
    calls = real.shape[1]
    later = np.where(real, np.arange(calls), calls)[:, :0:-1]
    ends = np.minimum.accumulate(later, axis=1)[:, ::-1]
    return np.pad(ends, [(0, 0), (0, 1)], constant_values=calls)
