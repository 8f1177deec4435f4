"""Our scheduler and solvers in the forms that a WebUI calls."""

from __future__ import annotations

import weakref
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..sigmas import NoiseSchedule, parse_sigmas, resample_sigmas
from ..sigmas.checks import MAX_STEPS
from ..sigmas.solvers.loop import Callback, ExtraArgs, run_plan
from ..sigmas.solvers.plans import plan_solver
from ..sigmas.solvers.robust_solver import robust_plan
from ..sigmas.steps.optimized import beyond_the_limit
from ..sigmas.steps.options import PRESETS, ROBUST
from ..sigmas.store.cached_sigmas import host_sigmas
from . import host, names, settings

# Each of the host's sampler objects wraps the model anew, so a wrapper stands for one sampler.
_scheduled: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def scheduler(
    n: int,
    sigma_min: float,
    sigma_max: float,
    inner_model: Any,
    device: torch.device | str,
    name: str = names.SCHEDULER,
) -> Tensor:
    """Returns the n + 1 sigmas of our schedule type `name`."""
    schedule = host.noise_schedule(inner_model)
    if name == names.TYPED_SCHEDULER:
        sigmas = _typed_sigmas(schedule, n)
    else:
        options = PRESETS[ROBUST] if name == names.ROBUST_SCHEDULER else settings.schedule_options()
        # The limits are the table's ends unless the user set them, and a table may start at 0.
        lowest, highest = inner_model.sigmas[[0, -1]].tolist()
        with settings.blamed_on("Sampler parameters"):
            sigmas = host_sigmas(
                schedule,
                n,
                sigma_min=None if sigma_min == lowest else sigma_min,
                sigma_max=None if sigma_max == highest else sigma_max,
                cache=settings.cache(),
                **asdict(options),
            )
    _scheduled[inner_model] = name
    return sigmas.to(device)


def _typed_sigmas(schedule: NoiseSchedule, steps: int) -> Tensor:
    text = str(settings.value("typed_sigmas"))
    with settings.blamed_on(settings.SECTION[1]):
        if not text.strip():
            raise ValueError("The schedule type Typed Sigmas needs a list, such as 14.6, 2.3, 0.")
        sigmas = parse_sigmas(text, schedule)
        if sigmas[0] <= sigmas[-1]:
            raise ValueError("The typed sigmas must fall, from the highest to 0.")
        if sigmas[-1] > 0:  # a WebUI has no second sampler that could finish the run
            sigmas = torch.cat([sigmas, sigmas.new_zeros(1)])
        if steps == 0:
            return sigmas[-1:]
        if steps != len(sigmas) - 1:
            host.log(f"The {len(sigmas) - 1} typed steps were resampled to {steps}.")
        return beyond_the_limit(
            resample_sigmas(sigmas, min(steps, MAX_STEPS), schedule.flow), steps
        )


def schedule_type(sampler: Any) -> str | None:
    """Names our schedule type that gave this sampler its sigmas, if any did."""
    model = getattr(sampler, "model_wrap", None)
    return None if model is None else _scheduled.get(model)


def sample_optimized(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
    *,
    solver: str,
) -> Tensor:
    plan = plan_solver(solver, sigmas, settings.sampler_order(), host.is_flow(model.inner_model))
    return run_plan(model, x, plan, extra_args, callback, disable)


def sample_robust(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
) -> Tensor:
    guidance = host.cfg_scale(model.p, (extra_args or {}).get("cond_scale"))
    plan = robust_plan(sigmas, host.is_flow(model.inner_model), guidance)
    return run_plan(model, x, plan, extra_args, callback, disable)
