"""Our solvers and scheduler in the forms that ComfyUI calls."""

from __future__ import annotations

from numbers import Real
from typing import Any

from torch import Tensor

from ..sigmas import optimize_sigmas
from ..sigmas.checks import Order
from ..sigmas.solvers.loop import DEFAULT_ORDER, Callback, ExtraArgs, run_plan
from ..sigmas.solvers.plans import DEFAULT_SOLVER, plan_solver
from ..sigmas.solvers.robust_solver import robust_plan
from ..sigmas.store.cached_sigmas import host_sigmas
from . import host


def sigmas_for(model_sampling: Any, steps: int, **options: Any) -> Tensor:
    return optimize_sigmas(
        host.noise_schedule(model_sampling), steps, cache=host.cache(), **options
    )


def scheduler(model_sampling: Any, steps: int, preset: str = "paper") -> Tensor:
    return host_sigmas(
        host.noise_schedule(model_sampling), steps, preset=preset, cache=host.cache()
    )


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


def sample_robust(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
) -> Tensor:
    flow = host.is_flow(host.sampling_in_run(model))
    plan = robust_plan(sigmas, flow, strongest_guidance(model.inner_model))
    return run_plan(model, x, plan, extra_args, callback, disable)


def strongest_guidance(guider: Any) -> float | None:
    """The highest of a guider's scales, and of the one that a model such as Flux has built in."""
    scales = [getattr(guider, name, None) for name in ("cfg", "cfg1", "cfg2")]
    prompts = getattr(guider, "original_conds", {}).get("positive") or []
    scales += [prompt.get("guidance") for prompt in prompts]
    flat = [each for s in scales for each in (s if isinstance(s, list | tuple) else [s])]
    return max((float(each) for each in flat if isinstance(each, Real)), default=None)
