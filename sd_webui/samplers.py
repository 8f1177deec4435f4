"""Our scheduler and solvers in the forms that a WebUI calls."""

from __future__ import annotations

import weakref
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..sigmas.sampling import Callback, ExtraArgs, run_plan
from ..sigmas.schedule import host_sigmas
from ..sigmas.solvers import plan_solver
from . import host, settings

# Each of the host's sampler objects wraps the model anew, so a wrapper stands for one sampler.
_scheduled: weakref.WeakSet[Any] = weakref.WeakSet()


def scheduler(
    n: int, sigma_min: float, sigma_max: float, inner_model: Any, device: torch.device | str
) -> Tensor:
    schedule, options = host.noise_schedule(inner_model), settings.schedule_options()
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
    _scheduled.add(inner_model)
    return sigmas.to(device)


def got_our_sigmas(sampler: Any) -> bool:
    return getattr(sampler, "model_wrap", None) in _scheduled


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
