"""Runs a speed-up of format 3, which answers the sampler with 0 and adds the predictions itself."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..learning.snapshot import RandomState, restoring
from ..learning.soundness import UNSOUND
from ..solvers.stand_in import StandIn
from ..speeding.answering import Network
from ..speeding.job import Job, Result, ordinary
from ..speeding.options import SpeedUpOptions
from ..speeding.outcome import Outcome, Source
from .shortcut import OtherCallsError
from .speed_ups import Format3SpeedUp

_NO_ESTIMATE = "An earlier release made this plan, so it has no estimate. Use learn to renew it."


@dataclass(frozen=True)
class Format3Job:
    """`obstacle` says why format 3 could not follow this run, if the host knows of a cause."""

    job: Job
    obstacle: str | None

    def misfit(self, learnt: Format3SpeedUp) -> str | None:
        """Says why this speed-up would give a wrong image here, if it would."""
        if learnt.calls != self.job.sampler.calls:
            return f"it is for {learnt.calls} calls"
        if self._keeps_state:
            return "this sampler keeps its state, which a plan of an earlier release would spoil"
        return self.obstacle

    def follow(
        self,
        learnt: Format3SpeedUp | None,
        options: SpeedUpOptions,
        source: Source,
        save: Callable[[Format3SpeedUp | None], object],
    ) -> Result:
        """Makes the render that format 3 made. `save` gets its plan, or None for every call."""
        sampling = self.job.sampling
        save(plan := learnt.plan_for(options.speed, options.calls) if learnt else None)
        if plan is None:
            whose = "the image's plan" if source == "image" else "the stored plan"
            return ordinary(sampling, reason=f"{whose} makes every call")
        began = sampling.snapshot(), RandomState(sampling.x.device)
        try:
            result = self._along(plan)
        except OtherCallsError:
            for state in began:
                state.restore()
            result, outcome = ordinary(sampling)
            cause = "this run makes other calls than the plan of an earlier release expects"
            return result, replace(outcome, warnings=(f"Unchanged, because {cause}.",))
        is_sound = plan.is_sound(self.job.sampler.sigmas.tolist(), self.job.flow)
        return result, Outcome(
            ordinary_calls=plan.calls,
            real=plan.kept,
            source=source,
            notes=(_NO_ESTIMATE,),
            warnings=() if is_sound else (UNSOUND,),
        )

    def _along(self, plan: Format3SpeedUp) -> Tensor:
        job, sampling = self.job, self.job.sampling
        requests: list[Sequence[Hashable | None]] = []

        def answer(prompts: Sequence[Hashable | None], network: Network) -> Sequence[Tensor | None]:
            if requests[:1] == [tuple(prompts)]:  # the graph loops inside a call
                raise OtherCallsError
            requests.append(tuple(prompts))
            return network()

        def model(*arguments: Any, **named: Any) -> Tensor:
            requests.clear()
            prediction = sampling.model(*arguments, **named)
            if job.check():
                raise OtherCallsError
            return prediction

        with sampling.intercept(answer):
            return plan.sample(
                sampling.sampler,
                StandIn(sampling.model, model),
                sampling.x.clone(),
                last_sigma=float(job.sigmas[-1]),
                flow=job.flow,
                mask=job.latent.covering_mask,
                callback=sampling.callback,
                on_skip=sampling.on_skip,
            )

    @cached_property
    def _keeps_state(self) -> bool:
        """Whether a dry run leaves the sampler holding tensors that it did not hold before."""
        sampling = self.job.sampling
        with restoring(before := sampling.snapshot(), RandomState(sampling.x.device)):
            sampling.dry_sampler(lambda x, _: torch.zeros_like(x), sampling.x.clone())
            return bool(sampling.snapshot().tensors.keys() - before.tensors.keys())
