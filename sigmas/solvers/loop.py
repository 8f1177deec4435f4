"""The one sampling loop, and the samplers that run on it with k-diffusion's signature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import trange

from ..checks import Numbers, Order, check_choice
from .plans import Plan, plan_solver

Model = Callable[..., Tensor]
Callback = Callable[[dict[str, Any]], object]
ExtraArgs = dict[str, Any] | None
Advance = Callable[[int, Sequence[Tensor]], Tensor | None]

DEFAULT_ORDER = 2


def weighted_sum(weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """A new tensor, of at least float32: the weights nearly cancel, which half floats cannot."""
    total = terms[0].to(torch.promote_types(terms[0].dtype, torch.float32)) * weights[0]
    for weight, term in zip(weights[1:], terms[1:], strict=False):
        total.add_(term, alpha=weight)
    return total


class Stepper:
    """Makes the steps of one run, one at each call, for our loop or for a host's own.

    `advance` gets a step's number, x and the newest predictions, and returns the next x, or None
    to drop the step.
    """

    def __init__(self, advance: Advance, predictions_used: int) -> None:
        self.advance, self.predictions_used = advance, predictions_used
        self.steps_made = 0
        self._predictions: list[Tensor] = []

    @classmethod
    def of(cls, plan: Plan) -> Stepper:
        used = max((len(step.weights) for step in plan), default=1) - 1
        return cls(partial(_advance, plan), used)

    def __call__(self, x: Tensor, denoised: Tensor) -> Tensor:
        moved = self.advance(self.steps_made, [x, denoised, *self._predictions])
        self.steps_made += 1
        if moved is None:
            return x
        self._predictions = [denoised, *self._predictions][: self.predictions_used - 1]
        return moved.to(x.dtype)


def _advance(plan: Plan, n: int, terms: Sequence[Tensor]) -> Tensor | None:
    return weighted_sum(plan[n].weights, terms) if plan[n].weights else None


@torch.no_grad()
def run_steps(
    model: Model,
    x: Tensor,
    calls: Sequence[float],
    stepper: Stepper,
    finishes: bool,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
) -> Tensor:
    """One model call for each step. Nothing is read back from the device, and no input changes.

    If the run `finishes`, the last callback's `denoised` is the image, which is where hosts take
    their denoised output from.
    """
    sigmas = x.new_tensor(calls)
    batches = sigmas[:, None].repeat(1, len(x))
    for n in range(len(calls)) if disable else trange(len(calls), disable=disable):
        seen = {"x": x, "i": n, "sigma": sigmas[n], "sigma_hat": sigmas[n]}
        seen["denoised"] = denoised = model(x, batches[n], **(extra_args or {}))
        is_image = finishes and n == len(calls) - 1
        if callback is not None and not is_image:
            callback(seen)
        x = stepper(x, denoised)
        if callback is not None and is_image:
            callback(seen | {"denoised": x})
    return x


def run_plan(
    model: Model,
    x: Tensor,
    plan: Plan,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
) -> Tensor:
    # Only a step to sigma 0 keeps nothing of x.
    finishes = any(step.weights[:1] == (0,) for step in plan)
    calls = [step.sigma for step in plan]
    return run_steps(model, x, calls, Stepper.of(plan), finishes, extra_args, callback, disable)


def sample_unipc(
    model: Model,
    x: Tensor,
    sigmas: Numbers,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
    *,
    order: Order | None = None,
    flow: bool = False,
    variant: str | None = None,
) -> Tensor:
    """UniPC (Zhao et al. 2023), with its corrector.

    By default it has order 2 and the variant "sharp", which is bh2 with an extrapolated last step.
    Naming an order gives the published bh2, unless a variant is named too.
    """
    if variant is None:
        variant = "sharp" if order is None else "bh2"
    solver = "unipc_" + check_choice("variant", variant, ("sharp", "bh2", "bh1"))
    plan = plan_solver(solver, sigmas, DEFAULT_ORDER if order is None else order, flow)
    return run_plan(model, x, plan, extra_args, callback, disable)


def sample_dpmpp(
    model: Model,
    x: Tensor,
    sigmas: Numbers,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
    *,
    order: Order = DEFAULT_ORDER,
    flow: bool = False,
) -> Tensor:
    """Multistep DPM-Solver++ (Lu et al. 2022)."""
    plan = plan_solver("dpmpp", sigmas, order, flow)
    return run_plan(model, x, plan, extra_args, callback, disable)


def sample_scire(
    model: Model,
    x: Tensor,
    sigmas: Numbers,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
    *,
    order: Order = DEFAULT_ORDER,
    flow: bool = False,
) -> Tensor:
    """Multistep SciRE-Solver (Li et al. 2023), on the denoised prediction."""
    plan = plan_solver("scire", sigmas, order, flow)
    return run_plan(model, x, plan, extra_args, callback, disable)
