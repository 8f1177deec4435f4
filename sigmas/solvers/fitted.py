"""All that one run does: where it starts and ends, its calls, and the weights of its steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..noise.noise_schedule import signal_level
from .forecasts import Forecasts, with_forecasts
from .loop import DEFAULT_ORDER, Callback, ExtraArgs, Model, Stepper, run_steps, weighted_sum
from .plans import DEFAULT_SOLVER, Plan, Step, plan_solver

# From a step's number and its terms (x, then the newest predictions) to their weights.
Weigh = Callable[[int, Sequence[Tensor]], Sequence[float]]


@dataclass(frozen=True)
class Solver:
    """Takes x at `first_sigma`, scales it by `input_scale`, and runs `plan` down to `last_sigma`.

    A step with a forecast runs no negative prompt.
    """

    first_sigma: float
    input_scale: float
    plan: Plan
    flow: bool
    last_sigma: float = 0.0
    forecasts: Forecasts = ()

    @property
    def sigmas(self) -> Tensor:
        """A fresh tensor. The first value scales the noise; the first call may lie below it."""
        sigmas = self.calls
        sigmas[0] = self.first_sigma
        return sigmas

    @property
    def calls(self) -> Tensor:
        """The sigma of each call, and then the end: the list that a host announces to patches."""
        values = [*(step.sigma for step in self.plan), self.last_sigma]
        return torch.tensor(values, dtype=torch.float32, device="cpu")

    @property
    def skipped_passes(self) -> int:
        return sum(map(bool, self.forecasts))

    def between(self, first: float, last: float) -> Solver:
        """For a run whose ends lie slightly elsewhere. Each move is exact for a constant model."""
        plan, scale = list(self.plan), self.input_scale
        if first != self.first_sigma and plan[0].sigma < self.first_sigma:
            scale *= self.first_sigma / first
        elif first != self.first_sigma:
            on_x, on_prediction = plan[0].weights[:2]
            kept, added = _euler_weights(first, self.first_sigma, self.flow)
            plan[0] = Step(first, (on_x * kept, on_prediction + on_x * added))
        if last != self.last_sigma:
            kept, added = _euler_weights(self.last_sigma, last, self.flow)
            weights = kept * np.array(plan[-1].weights)
            weights[1] += added
            plan[-1] = Step(plan[-1].sigma, tuple(weights.tolist()))
        rounded = tuple(map(as_stored, plan))
        scale = float(np.float32(scale))
        return replace(self, first_sigma=first, input_scale=scale, plan=rounded, last_sigma=last)

    def run(
        self,
        model: Model,
        x: Tensor,
        extra_args: ExtraArgs = None,
        callback: Callback | None = None,
        disable: bool | None = None,
        *,
        mask: Tensor | None = None,
        weigh: Weigh | None = None,
    ) -> Tensor:
        """`mask` is 1 where the image is made anew. `weigh` replaces the plan's weights."""
        if self.input_scale != 1:
            x = weighted_sum([self.input_scale], [x]).to(x.dtype)
        if mask is not None:
            mask = mask.to(x.device) / mask.max().clamp(min=1e-6)
        # Fitted weights need not leave a covered region as it is, and a published solver's do.
        exact = () if mask is None else self._published_plan()

        def advance(n: int, terms: Sequence[Tensor]) -> Tensor | None:
            weights = weigh(n, terms) if weigh else self.plan[n].weights
            if not weights:
                return None
            moved = weighted_sum(weights, terms)
            if mask is None:
                return moved
            moved = weighted_sum(exact[n].weights or (1,), terms).lerp_(moved, mask.to(moved))
            finished = n == len(exact) - 1 and self.last_sigma == 0
            return torch.where(mask == 0, terms[1], moved) if finished else moved

        used = max((len(step.weights) for step in (*self.plan, *exact)), default=1) - 1
        return run_steps(
            with_forecasts(model, self.forecasts, mask),
            x,
            [step.sigma for step in self.plan],
            Stepper(advance, used),
            self.last_sigma == 0,
            extra_args,
            callback,
            disable,
        )

    def _published_plan(self) -> Plan:
        return plan_solver(DEFAULT_SOLVER, self.calls, DEFAULT_ORDER, self.flow)


def as_stored(step: Step) -> Step:
    """In the precision of a file, so that a calibration gives one image before and after saving."""
    return Step.of(step.sigma, np.array(step.weights, dtype=np.float32).tolist())


def _euler_weights(start: float, end: float, flow: bool) -> tuple[float, float]:
    """The weights on x and the prediction of a first-order step."""
    before, after = signal_level([start, end], flow).tolist()
    return end / start, after - before * end / start
