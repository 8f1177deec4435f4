"""The preset `robust`: the hosts' even time steps, bent by a curve that suits every sampler.

benchmarks/tuning/robust.py fits the constants. They are frozen: saved workflows depend on them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from ..noise.noise_schedule import NoiseSchedule, to_lambda, to_sigma
from ..noise.spacing import start_lambdas, strictly_falling

# A host starts img2img on one of our sigmas, so all but the last few stay near its own.
FREE_CALLS = 3
MOST_RATIO = 1.23
# A last step that is this much longer in λ than the one before gets the whole bend.
_FULL_EXCESS = 1.5
_TYPICAL_STEPS = 8
_EVEN_TABLE = 0.1
# How much of the way to the first and the lowest sigma a call may move.
_ROOM_ABOVE, _ROOM_BELOW = 0.5, 0.8
# The curve was fitted up to this shift. More moves the steps, and bends them no further.
_MOST_SHIFT = 8
# Stock samplers overshoot on a flow model's few, uneven steps, so the curve sets in over these.
_FLOW_CURVE_STEPS = (7, 12)


@dataclass(frozen=True)
class Bend:
    """Changes in λ. `level_shift` is added to `level` for every factor e in a flow model's shift.

    `slope` is the change over the whole run, about its middle. The last three calls each lengthen
    the step before them, by their value times the share of the run that is done, to the `onset`.
    """

    level: float
    level_shift: float
    slope: float
    third_last: float
    second_last: float
    last: float
    onset: float


DIFFUSION_BEND = Bend(0.25, 0.0, 0.86, 0.57, 0.25, 0.5, 1.3)
FLOW_BEND = Bend(-0.2, 0.44, 0.5, 0.2, 0.2, 0.2, 1.3)


def robust_steps(
    schedule: NoiseSchedule, steps: int, first: float, lowest: float, boundary: float | None
) -> np.ndarray:
    """steps + 1 float32 sigmas from `first` to 0."""
    sigmas = to_sigma(robust_lambdas(schedule, steps, first, lowest), schedule.flow)
    if boundary is not None:
        sigmas = _through(sigmas, boundary, schedule.flow)
    sigmas[[0, -1]] = first, 0
    return strictly_falling(sigmas)


def _through(sigmas: Floats, boundary: float, flow: bool) -> Floats:
    """Slides the calls along their curve, so that the nearest lands on `boundary`."""
    steps = len(sigmas) - 1
    # A flow model's first λ is infinite.
    curve, level = (-sigmas, -boundary) if flow else (-np.log(sigmas), -np.log(boundary))
    known = np.arange(steps + 1)
    place = float(np.interp(level, curve, known))
    count = min(max(round(place), 1), steps - 1)
    moved = np.interp(np.interp(known, [0, count, steps], [0, place, steps]), known, curve)
    sigmas = -moved if flow else np.exp(-moved)
    sigmas[count] = boundary
    return sigmas


def robust_lambdas(
    schedule: NoiseSchedule, steps: int, first: float, lowest: float, bend: Bend | None = None
) -> Floats:
    """Rising λ₀ … λ_N, from `first` to `lowest`."""
    bend = bend or (FLOW_BEND if schedule.flow else DIFFUSION_BEND)
    top, bottom = to_lambda([first, lowest], schedule.flow).tolist()
    bottom = max(bottom, top + 0.05)
    even = start_lambdas(schedule, steps, "uniform_t", (top, bottom))
    if steps == 1:
        return even
    whole = to_lambda([schedule.sigma_max, schedule.sigma_min], schedule.flow).tolist()
    if _need(start_lambdas(schedule, _TYPICAL_STEPS, "uniform_t", tuple(whole))) < _EVEN_TABLE:
        return even if schedule.flow else _raised(even)
    calls, done = even[1:-1], np.arange(1, steps) / steps
    shift = np.clip(-schedule.lambda_shift, 0, np.log(_MOST_SHIFT))

    sigmas, ceiling = to_sigma(calls, schedule.flow), 1 if schedule.flow else np.inf
    noisiest = to_lambda(np.minimum(sigmas * MOST_RATIO, ceiling), schedule.flow)
    cleanest = to_lambda(sigmas / MOST_RATIO, schedule.flow)
    curved = shift * np.interp(steps, _FLOW_CURVE_STEPS, (0, 1)) if schedule.flow else 1
    moves = bend.level + bend.level_shift * shift + curved * bend.slope * (done - 0.5)
    moves = np.clip(moves, noisiest - calls, cleanest - calls)
    # At a fixed count, so that asking for more steps never raises the start of a host's img2img.
    moves *= _need(start_lambdas(schedule, _TYPICAL_STEPS, "uniform_t", (top, bottom)))

    drops = curved * np.array([bend.third_last, bend.second_last, bend.last])
    tail = slice(-min(FREE_CALLS, steps - 1), None)
    moves[tail] += _need(even) * np.cumsum(drops[tail] * done[tail] ** bend.onset)

    moves = np.clip(moves, _ROOM_ABOVE * (top - calls), _ROOM_BELOW * (bottom - calls))
    return np.concatenate([[top], calls + moves, [bottom]])


def _raised(even: Floats) -> Floats:
    """For a table that is even in λ, as EDM's is, whose last calls come after the image is done."""
    steps = len(even) - 1
    lambdas = even.copy()
    lambdas[1:-1] -= np.minimum(np.log(MOST_RATIO), _ROOM_ABOVE * (even[1:-1] - even[0]))
    held = max(steps - 1 - FREE_CALLS, 0)
    # About where the last call falls on SD1.5's table. It moves only part of the way there, since
    # dpmpp_2m lost to `simple` with more.
    usual = 1.5 * np.log(steps) - 1
    last = np.clip(usual, lambdas[held] + 0.8 * (lambdas[-2] - lambdas[held]), lambdas[-2])
    lambdas[held:-1] = np.linspace(lambdas[held], last, steps - held)
    return lambdas


def _need(lambdas: Floats) -> float:
    """From 0 where the last step is no longer than the one before, to 1."""
    before, last = np.diff(lambdas)[-2:]
    return float(np.clip((last - before) / _FULL_EXCESS, 0, 1))
