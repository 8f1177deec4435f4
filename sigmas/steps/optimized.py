"""From a noise schedule to the sigmas that a sampler runs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..checks import MAX_STEPS, Floats, check_number, check_sigma, check_steps
from ..noise.noise_schedule import NoiseSchedule, to_lambda, to_sigma
from ..noise.spacing import LEAST_SPAN, end_overhang, lambda_range, start_lambdas, strictly_falling
from .optimizer import optimize_lambdas
from .options import ROBUST, Options, resolve_options
from .robust_steps import robust_steps

# Above this many steps, the optimum for this many is interpolated.
OPTIMIZED_STEPS = 20


@dataclass(frozen=True, kw_only=True)
class Request:
    """All that a run's sigmas depend on, checked."""

    schedule: NoiseSchedule
    steps: int
    options: Options
    first: float
    lowest: float
    boundary: float | None = None

    def sigmas(self) -> np.ndarray:
        ends = self.first, self.lowest, self.boundary
        if self.options.objective == ROBUST:
            return robust_steps(self.schedule, self.steps, *ends)
        return _compute(self.schedule, self.steps, self.options, *ends)


def check_schedule(schedule: object) -> None:
    if not isinstance(schedule, NoiseSchedule):
        raise ValueError(
            f"schedule is a {type(schedule).__name__}; "
            "build one with NoiseSchedule.named or NoiseSchedule.from_sigmas."
        )


def split_sigmas(sigmas: torch.Tensor, boundary: float) -> tuple[torch.Tensor, torch.Tensor]:
    """The halves above and below the sigma nearest to `boundary`, which both keep."""
    index = int((sigmas - boundary).abs().argmin()) if len(sigmas) else 0
    return sigmas[: index + 1].clone(), sigmas[index:].clone()


def beyond_the_limit(sigmas: torch.Tensor, steps: int) -> torch.Tensor:
    """Sigmas of min(steps, MAX_STEPS) steps that end in 0, as `steps` steps."""
    if steps <= MAX_STEPS:
        return sigmas
    calls = np.interp(
        np.linspace(0, MAX_STEPS - 1, steps), np.arange(MAX_STEPS), sigmas[:-1].numpy()
    )
    return torch.from_numpy(strictly_falling(np.append(calls, 0)))


def optimized_from(
    schedule: NoiseSchedule, first: float, steps: int, preset: str = "paper"
) -> torch.Tensor:
    """The optimised sigmas for a run that a host has already started at `first`."""
    steps, options = check_steps(steps), resolve_options(preset)
    first, lowest = run_limits(schedule, steps, 1.0, first, min(first, schedule.sigma_min))
    request = Request(schedule=schedule, steps=steps, options=options, first=first, lowest=lowest)
    return torch.from_numpy(request.sigmas())


def run_limits(
    schedule: NoiseSchedule,
    steps: int,
    denoise: float,
    sigma_max: float | None,
    sigma_min: float | None,
) -> tuple[float, float]:
    highest, lowest = schedule.sigma_max, schedule.sigma_min
    if sigma_max is not None:
        highest = check_sigma("sigma_max", sigma_max, schedule.flow)
    if sigma_min is not None:
        lowest = check_sigma("sigma_min", sigma_min, schedule.flow)
    if lowest > highest:
        raise ValueError(f"sigma_min ({lowest:g}) must be below sigma_max ({highest:g}).")
    start = schedule.start_sigma(steps, denoise)
    return (highest if start == schedule.sigma_max else min(start, highest)), lowest


def check_boundary(boundary: float, first: float, steps: int) -> float:
    boundary = float(np.float32(check_number("boundary", boundary, 1e-8, 1e6)))
    if boundary >= first:
        raise ValueError(
            f"The boundary is {boundary:g}, but these sigmas start at {first:g}; "
            "lower the boundary or raise denoise."
        )
    if steps < 2:
        raise ValueError("A boundary needs at least 2 steps, one for each side.")
    return boundary


def _compute(
    schedule: NoiseSchedule,
    steps: int,
    options: Options,
    first: float,
    lowest: float,
    boundary: float | None,
) -> np.ndarray:
    true_top, true_bottom = to_lambda([first, lowest], schedule.flow).tolist()
    top, bottom = lambda_range(schedule, first, lowest)
    # A clamped end opens up with the step count, so that many steps still converge.
    widening = math.log(max(1, steps / OPTIMIZED_STEPS))
    outer = max(true_top, top - widening), max(bottom, min(true_bottom, bottom + widening))
    lambdas = _spread(schedule, steps, options, (top, bottom), outer)
    pinned = {0: first, steps: 0.0}
    if boundary is not None:
        # Each half is a run of its own, with no history from the other.
        middle = float(to_lambda(boundary, schedule.flow))
        count = 1 + int(np.abs(lambdas[1:-1] - middle).argmin())
        upper = top if top < middle else max(true_top, middle - LEAST_SPAN), middle
        lower = middle, bottom if bottom > middle else middle + LEAST_SPAN
        before, after = _part(options, slice(count)), _part(options, slice(count, None))
        lambdas[: count + 1] = _spread(schedule, count, before, upper, upper, to_zero=False)
        lambdas[count:] = _spread(schedule, steps - count, after, lower, lower)
        pinned[count] = boundary
    sigmas = to_sigma(lambdas, schedule.flow)
    sigmas[list(pinned)] = list(pinned.values())
    return strictly_falling(sigmas)


def _part(options: Options, steps: slice) -> Options:
    if isinstance(options.order, int):
        return options
    return replace(options, order=options.order[steps])


def _spread(
    schedule: NoiseSchedule,
    steps: int,
    options: Options,
    ends: tuple[float, float],
    interpolated_ends: tuple[float, float],
    *,
    to_zero: bool = True,
) -> Floats:
    if options.objective == "none":
        return start_lambdas(schedule, steps, options.start, ends)
    count = min(steps, OPTIMIZED_STEPS)
    if not isinstance(options.order, int):
        picked = np.linspace(0, steps - 1, count).round().astype(int)
        options = replace(options, order=[options.order[n] for n in picked])
    shift = schedule.lambda_shift
    overhang = end_overhang(schedule, ends[1]) if to_zero and count == steps else 0.0
    start = start_lambdas(schedule, count, options.start, ends)
    start[-1] += overhang
    lambdas = optimize_lambdas(start - shift, options, overhang) + shift
    if count == steps:
        return lambdas
    lambdas[[0, -1]] = interpolated_ends
    return np.interp(np.linspace(0, count, steps + 1), np.arange(count + 1), lambdas)
