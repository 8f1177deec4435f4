"""One sped-up run, driven from outside by whoever owns the sampling loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..learning.probe import Latent
from ..steps.windows import Window
from .answering import Answerer, Network
from .estimating import Estimator
from .measuring import Witness
from .options import SpeedUpOptions
from .outcome import Outcome, Source
from .plan import Plan
from .planning import RULE, make_plan
from .reading import LinearSampler
from .surrogate import octaves_of
from .tracking import CallTracker


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """All that is known of a run before it starts.

    `windows` are the ranges of sigma in which a prompt, ControlNet, hook or network acts. `check`
    is called after each call whose first request reached the network, and may return a reason to
    stop. `poll` is called now and then while planning, and may raise to cancel.
    """

    sampler: LinearSampler
    flow: bool
    latent: Latent
    windows: Sequence[Window] = ()
    check: Callable[[], str | None] = lambda: None
    poll: Callable[[], object] = lambda: None

    @cached_property
    def octaves(self) -> int:
        return octaves_of(max(self.latent.parts or [self.latent.shape[1:]], key=math.prod))


class SpedUpRun:
    """Surround each of the sampler's calls with `begin_call` and `end_call`, and then `finish`.

    In between, send each trip to the network through `request`. x, the predictions and the guided
    answer are all in k-diffusion's terms, and have the shape of the setup's latent.
    """

    def __init__(
        self,
        setup: Setup,
        options: SpeedUpOptions,
        plan: Plan | None = None,
        source: Source = "surrogate",
    ) -> None:
        self.setup, self.options, self.source = setup, options, source
        self.plan = plan or make_plan(setup.sampler, setup.octaves, setup.flow, options)
        self.estimator = Estimator(self.plan, setup.sampler, setup.latent, torch.device("cpu"))
        self.answerer = Answerer(self.plan, self.estimator, setup.windows)
        self.witness = Witness((setup.sampler, setup.latent.shape, tuple(setup.windows)))
        observers = self.answerer, self.witness
        self.tracker = CallTracker(
            setup.sampler, setup.latent.shape, observers, setup.check, self.answerer.answer
        )

    def begin_call(self, x: Tensor, sigma: Tensor | float) -> None:
        self.tracker.begin_call(x, sigma)

    @property
    def is_real(self) -> bool:
        """Whether this call is meant for the network. A new prompt reaches it all the same."""
        return bool(self.tracker.reason) or self.tracker.calls in self.plan.real

    def request(
        self, prompts: Sequence[Hashable | None], network: Network
    ) -> Sequence[Tensor | None]:
        """Returns a prediction for each named prompt, from `network` or from earlier calls."""
        return self.tracker.request(prompts, network)

    def end_call(self, guided: Tensor) -> None:
        self.tracker.end_call(guided)

    def finish(self, result: Tensor) -> Outcome:
        tracker, options, plan = self.tracker, self.options, self.plan
        tracker.finish(result)
        if len(plan.real) == plan.calls:
            return Outcome.ordinary(tracker.calls, reason=options.why_every_call(plan.calls))
        if len(tracker.real) == tracker.calls and not self.answerer.has_forecast:
            reason = tracker.reason or "its prompts change from call to call"
            return Outcome.ordinary(tracker.calls, reason=reason)
        stopped = f"Speed Up stopped on the way and has no estimate, because {tracker.reason}."
        if not tracker.reason:
            self.witness.remember(result, len(tracker.real))
        is_raised = 0 < options.calls < len(plan.real)
        return Outcome(
            ordinary_calls=tracker.calls,
            real=tuple(tracker.real),
            error=None if tracker.reason else self.estimator.error(result),
            max_error=options.limit,
            source=self.source,
            rule=RULE,
            notes=(f"calls is {options.calls}, and it needs {len(plan.real)}.",) * is_raised,
            warnings=(stopped,) * bool(tracker.reason),
        )
