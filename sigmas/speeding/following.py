"""One sped-up run, driven from outside by whoever owns the sampling loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..learning.probe import Latent
from ..steps.windows import Window
from . import surrogate
from .answering import Answerer, Network, phase_at
from .learnt import Learnt
from .measuring import RunRecognizer
from .observing import NOT_FINITE, Observer, rms, sample
from .options import DEFAULT_SPEED, SpeedUpOptions
from .outcome import Outcome, Source
from .plan import Plan
from .planning import Problem
from .reacting import Planner
from .reading import LinearSampler
from .tracking import CallTracker

# Above this cfg, the errors of the negative prediction outweigh those that the weights take back.
_MOST_CFG_PP = 3.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """All that is known of a run before it starts.

    `windows` are the ranges of sigma in which a prompt, ControlNet, hook or network acts. `check`
    is called after each call whose first request reached the network, and may return a reason to
    stop. `poll` is called often while planning, and may raise to cancel. It is kept with the
    plans, so it must hold nothing large.
    """

    sampler: LinearSampler
    flow: bool
    latent: Latent
    windows: Sequence[Window] = ()
    check: Callable[[], str | None] = lambda: None
    poll: Callable[[], object] = lambda: None

    @cached_property
    def problem(self) -> Problem:
        largest = max(self.latent.parts or [self.latent.shape[1:]], key=math.prod)
        sigmas = self.sampler.sigmas[:-1]
        # Where sigma rises, the image is made anew from there.
        rises = np.cumsum(np.diff(sigmas, prepend=np.inf) > 0.5 * sigmas)
        phases = [
            (phase_at(sigma, self.windows), n) for sigma, n in zip(sigmas, rises, strict=True)
        ]
        return Problem(
            sampler=self.sampler,
            octaves=surrogate.octaves_of(largest),
            flow=self.flow,
            surrogates=(surrogate.SMOOTH, surrogate.NOISY),
            borders=tuple(n for n in range(1, len(phases)) if phases[n] != phases[n - 1]),
            poll=self.poll,
        )

    def recognizer(self) -> RunRecognizer:
        return RunRecognizer((self.sampler, self.latent.shape, tuple(self.windows)))


class SpedUpRun(CallTracker):
    """Surround each of the sampler's calls with `begin_call` and `end_call`, and then `finish`.

    In between, send each trip to the network through `request`. x, the predictions and the guided
    answer are all in k-diffusion's terms, and have the shape of the setup's latent. A `plan` that
    came with an image is followed as it is.
    """

    def __init__(
        self,
        setup: Setup,
        options: SpeedUpOptions,
        learnt: Learnt | None = None,
        plan: Plan | None = None,
    ) -> None:
        super().__init__(setup.sampler, setup.latent.shape, setup.check)
        self.options = options
        self._planner = Planner(setup.problem, options, learnt, plan)
        self._observer = Observer(setup.sampler, setup.latent, setup.flow)
        self._answerer = Answerer(self.plan, self._observer, setup.windows)
        self._recognizer = setup.recognizer()

    @property
    def plan(self) -> Plan:
        """The answers so far, and the way on as it now stands."""
        return self._planner.plan

    @property
    def is_real(self) -> bool:
        """Whether this call is meant for the network. A new prompt reaches it all the same."""
        return bool(self.reason) or self.calls in self.plan.real

    def as_it_ran(self) -> Plan:
        return replace(self.plan, fingerprints=self._observer.fingerprints())

    def without_feedback(self, guided: Tensor) -> Tensor:
        """Takes from the latest guided answer the part that only made up for earlier ones."""
        return guided if self.reason else self._answerer.without_feedback(guided)

    def finish(self, result: Tensor) -> Outcome:
        self.end_run(result)
        limit, warnings = self.options.limit, []
        if self.reason == NOT_FINITE:
            warnings.append(f"The image is lost, because {NOT_FINITE}.")
        elif not self._answerer.has_forecast:
            return Outcome.ordinary(self.calls, reason=self._why_every_call(), max_error=limit)
        elif self.reason:
            warnings.append(
                f"Speed Up stopped on the way and has no estimate, because {self.reason}."
            )
        else:
            self._recognizer.remember(result, len(self.real))
        return Outcome(
            ordinary_calls=self.calls,
            real=tuple(self.real),
            error=None if self.reason else self._planner.error(self._observer, rms(sample(result))),
            max_error=limit,
            source=self._source(),
            rule=self.plan.rule,
            notes=self._notes(),
            warnings=tuple(warnings),
        )

    def _on_begin(self, x: Tensor, sigma: float) -> None:
        self._recognizer.note(x)
        self._answerer.begin_call(x, sigma)
        self.stop(self._observer.begin_call(self.calls, x))

    def _answer(
        self, prompts: Sequence[Hashable | None], network: Network
    ) -> Sequence[Tensor | None]:
        return self._answerer.answer(prompts, network)

    def _on_end(self, guided: Tensor) -> None:
        call = self.calls
        self._recognizer.note(guided)
        self.stop(self._observer.end_call(call, guided, self.real[-1:] == [call]))
        self._answerer.end_call(guided)
        is_cfg_pp = self.sampler.negative_gain and not self._planner.is_fixed
        if is_cfg_pp and self._observer.cfg > _MOST_CFG_PP and not self._answerer.has_forecast:
            self.stop("a CFG++ sampler cannot be forecast at so high a cfg. It is meant for 1 or 2")
        if self.reason or self._observer.first is None:
            return
        self._planner.react(call, self._observer)
        self._answerer.plan = self.plan

    def _source(self) -> Source:
        if self._planner.is_fixed:
            return "image"
        return "learnt" if self.plan.outline.is_learnt else "surrogate"

    def _why_every_call(self) -> str:
        if self.reason:
            return self.reason
        if len(self.plan.real) < self.calls or 2 * len(self.plan.borders) > self.calls:
            return "its prompts change from call to call"
        return self.options.why_every_call(self.calls)

    def _notes(self) -> tuple[str, ...]:
        options, added = self.options, len(self.plan.real) - len(self._planner.base)
        if options.calls and options.calls < len(self.real):
            return (f"calls is {options.calls}, and it needs {len(self.real)}.",)
        if options.calls and (options.max_error or options.speed != DEFAULT_SPEED):
            overruled = "max_error" if options.max_error else "speed"
            return (f"calls overrules {overruled}, unless you set it to 0.",)
        if added > 0 and options.ceiling and not options.limit:
            return (f"It added {added} to stay under {options.ceiling:.0%}.",)
        return ()
