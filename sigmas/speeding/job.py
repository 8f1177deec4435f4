"""One run of the user's sampler: read it, then follow a plan, learn from it, or leave it alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..checks import Floats, is_out_of_memory
from ..learning.probe import Latent, Spectrum, nothing_to_sample
from ..learning.snapshot import RandomState, restoring
from ..solvers.stand_in import StandIn
from ..steps.windows import Window
from .answering import Answerer, Network
from .estimating import Estimator
from .learnt import Learnt
from .measuring import Witness
from .options import SpeedUpOptions
from .outcome import Outcome, Source
from .plan import Plan
from .planning import RULE, is_sound, make_plan
from .reading import LinearSampler, UnreadableError, read_sampler, small_shape
from .sampling import Sampling
from .surrogate import octaves_of
from .watching import Watcher

Result = tuple[Tensor, Outcome]

_MOST_CALLS_IN_A_STEP = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """`sigmas` are those that the sampler was given, and `windows` the ranges of sigma in which a
    prompt, ControlNet or hook acts. `errors` are the host's own, which always pass through.

    `check` is called after each call whose first request reached the network. It may return a
    reason to stop.
    """

    sampling: Sampling
    sigmas: Floats
    flow: bool
    latent: Latent
    windows: Sequence[Window] = ()
    errors: tuple[type[BaseException], ...] = ()
    check: Callable[[], str | None] = lambda: None

    @cached_property
    def sampler(self) -> LinearSampler:
        """What the sampler does with the model's answers. It may raise `UnreadableError`."""
        x = self.sampling.x
        try:
            return self._read(x.new_empty(small_shape(tuple(x.shape))))
        except UnreadableError as error:
            if not error.may_need_full_size:
                raise
        return self._read(x)

    def obstacle(self) -> str | None:
        """Says why this run cannot be followed, before it starts."""
        # Some samplers are handed sigmas that are padded with zeros.
        if cause := nothing_to_sample(np.trim_zeros(self.sigmas, "f"), self.latent):
            return cause
        try:
            _ = self.sampler
        except UnreadableError as error:
            return str(error)
        return None

    def plan(self, options: SpeedUpOptions, learnt: Learnt | None = None) -> Plan:
        return make_plan(self.sampler, self._octaves, self.flow, options, learnt)

    def can_follow(self, plan: Plan) -> bool:
        return is_sound(plan, self.sampler, self._octaves, self.flow)

    def follow(self, plan: Plan, options: SpeedUpOptions, source: Source) -> Result:
        """Makes the sped-up render."""
        if len(plan.real) == plan.calls:
            return ordinary(self.sampling, reason=options.why_every_call(plan.calls))
        estimator = Estimator(plan, self.sampler, self.latent, self.sampling.x.device)
        answerer, witness = Answerer(plan, estimator, self.windows), self._witness()
        watcher = Watcher(self.sampler, [answerer, witness], self.check, answerer.answer)

        def callback(step: dict[str, Any]) -> object:
            # Hosts offer the last step's prediction beside a result that still holds noise.
            if not watcher.reason and watcher.calls >= plan.calls - _MOST_CALLS_IN_A_STEP:
                step = step | {"denoised": answerer.without_payback(step["denoised"])}
            return theirs and theirs(step)

        theirs = self.sampling.callback
        is_cleaned = theirs is not None and self.sampler.ends_in_noise
        result = watcher.run(replace(self.sampling, callback=callback if is_cleaned else theirs))
        if len(watcher.real) == watcher.calls and not answerer.has_forecast:
            reason = watcher.reason or "its prompts change from call to call"
            return result, Outcome.ordinary(watcher.calls, reason=reason)
        stopped = f"Speed Up stopped on the way and has no estimate, because {watcher.reason}."
        if not watcher.reason:
            witness.remember(result, len(watcher.real))
        is_raised = 0 < options.calls < len(plan.real)
        return result, Outcome(
            ordinary_calls=watcher.calls,
            real=tuple(watcher.real),
            error=None if watcher.reason else estimator.error(result),
            source=source,
            rule=RULE,
            notes=(f"calls is {options.calls}, and it needs {len(plan.real)}.",) * is_raised,
            warnings=(stopped,) * bool(watcher.reason),
        )

    def learn(self) -> tuple[Tensor, Outcome, Learnt | None]:
        """Makes the ordinary render, and returns what it taught."""
        recorder, witness = _Recorder(self.latent, self.sampler.adds_noise), self._witness()
        watcher = Watcher(self.sampler, [recorder, witness], self.check)
        result = watcher.run(self.sampling)
        spectra = np.array(recorder.predictions + recorder.states)
        reason = watcher.reason or (None if np.isfinite(spectra).all() else _NOT_FINITE)
        if reason:
            return result, nothing_learnt(watcher.calls, reason), None
        outcome = Outcome.ordinary(watcher.calls, notes=witness.compared_with_sped_up(result))
        return result, outcome, Learnt.of(watcher.calls, spectra, self.latent)

    @cached_property
    def _octaves(self) -> int:
        return octaves_of(max(self.latent.parts or [self.latent.shape[1:]], key=math.prod))

    def _witness(self) -> Witness:
        return Witness((self.sampler, self.latent.shape, tuple(self.windows)))

    def _read(self, like: Tensor) -> LinearSampler:
        def bypassed(prompts: Sequence[Hashable | None], network: Network) -> NoReturn:
            raise UnreadableError("this sampler calls the network by a way of its own")

        def dry_run(model: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
            with restoring(snapshot, generators := RandomState(x.device)):
                generators.seed(0)
                return self.sampling.dry_sampler(model, x)

        try:
            with self.sampling.intercept(bypassed), torch.no_grad():
                snapshot = self.sampling.snapshot()
                return read_sampler(dry_run, like, self.sigmas.max(), self.sigmas[-1])
        except Exception as error:
            if isinstance(error, (UnreadableError, *self.errors)) or is_out_of_memory(error):
                raise
            cause = f"this sampler needs more of the model than its predictions ({error!r:.100})"
            raise UnreadableError(cause, may_need_full_size=True) from error


_NOT_FINITE = "the model returned NaN or infinity"


def ordinary(sampling: Sampling, **facts: Any) -> Result:
    """Makes the ordinary render, and only counts its calls. `facts` go into the outcome."""
    calls = 0

    def counted(*arguments: Any, **named: Any) -> Tensor:
        nonlocal calls
        calls += 1
        return sampling.model(*arguments, **named)

    result = sampling.sampler(StandIn(sampling.model, counted), sampling.x, sampling.callback)
    return result, Outcome.ordinary(calls, **facts)


def nothing_learnt(calls: int, reason: str) -> Outcome:
    return Outcome.ordinary(calls, warnings=(f"Nothing was learnt, because {reason}.",))


class _Recorder:
    """Keeps the probe's view of each prediction, and of each state if those are needed."""

    def __init__(self, latent: Latent, with_states: bool) -> None:
        self.probe, self.with_states = latent.solid_probe, with_states
        self.predictions: list[Spectrum] = []
        self.states: list[Spectrum] = []

    def begin_call(self, x: Tensor, sigma: float) -> None:
        if self.with_states:
            self.states.append(self.probe(x))

    def end_call(self, guided: Tensor) -> None:
        self.predictions.append(self.probe(guided))
