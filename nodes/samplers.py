"""Our solvers and scheduler in the forms that ComfyUI calls."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..sigmas import optimize_sigmas
from ..sigmas.checks import Order
from ..sigmas.sampling import DEFAULT_ORDER, Callback, ExtraArgs, run_plan
from ..sigmas.schedule import host_sigmas
from ..sigmas.solvers import DEFAULT_SOLVER, plan_solver
from . import host


def sigmas_for(model_sampling: Any, steps: int, **options: Any) -> Tensor:
    return optimize_sigmas(
        host.noise_schedule(model_sampling), steps, cache=host.cache(), **options
    )


def scheduler(model_sampling: Any, steps: int) -> Tensor:
    return host_sigmas(host.noise_schedule(model_sampling), steps, cache=host.cache())


def sample_optimized(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
    *,
    solver: str = DEFAULT_SOLVER,
    order: Order = DEFAULT_ORDER,
) -> Tensor:
    flow = host.is_flow(host.sampling_in_run(model))
    return run_plan(
        model, x, plan_solver(solver, sigmas, order, flow), extra_args, callback, disable
    )
