"""One run of the user's sampler: read it, then follow a plan, learn from it, or leave it alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..checks import Floats
from ..learning.probe import Latent, Spectrum, nothing_to_sample
from ..solvers.stand_in import StandIn
from ..steps.windows import Window
from .dry_runs import read_sampling
from .following import Setup, SpedUpRun
from .learnt import Learnt
from .measuring import Witness
from .options import SpeedUpOptions
from .outcome import Outcome, Source
from .plan import Plan
from .planning import is_sound, make_plan
from .reading import LinearSampler, UnreadableError
from .sampling import Sampling
from .tracking import CallTracker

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
        return read_sampling(self.sampling, self.sigmas, self.errors)

    @cached_property
    def setup(self) -> Setup:
        return Setup(
            sampler=self.sampler,
            flow=self.flow,
            latent=self.latent,
            windows=self.windows,
            check=self.check,
        )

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
        return make_plan(self.sampler, self.setup.octaves, self.flow, options, learnt)

    def can_follow(self, plan: Plan) -> bool:
        return is_sound(plan, self.sampler, self.setup.octaves, self.flow)

    def follow(self, plan: Plan, options: SpeedUpOptions, source: Source) -> Result:
        """Makes the sped-up render."""
        if len(plan.real) == plan.calls:
            return ordinary(self.sampling, reason=options.why_every_call(plan.calls))
        run = SpedUpRun(self.setup, options, plan, source)

        def callback(step: dict[str, Any]) -> object:
            # Hosts offer the last step's prediction beside a result that still holds noise.
            if not run.tracker.reason and run.tracker.calls >= plan.calls - _MOST_CALLS_IN_A_STEP:
                step = step | {"denoised": run.answerer.without_payback(step["denoised"])}
            return theirs and theirs(step)

        theirs = self.sampling.callback
        is_cleaned = theirs is not None and self.sampler.ends_in_noise
        sampling = replace(self.sampling, callback=callback if is_cleaned else theirs)
        result = _drive(sampling, run.tracker)
        return result, run.finish(result)

    def learn(self) -> tuple[Tensor, Outcome, Learnt | None]:
        """Makes the ordinary render, and returns what it taught."""
        recorder, witness = _Recorder(self.latent, self.sampler.adds_noise), self._witness()
        tracker = CallTracker(self.sampler, self.latent.shape, [recorder, witness], self.check)
        tracker.finish(result := _drive(self.sampling, tracker))
        spectra = np.array(recorder.predictions + recorder.states)
        reason = tracker.reason or (None if np.isfinite(spectra).all() else _NOT_FINITE)
        if reason:
            return result, nothing_learnt(tracker.calls, reason), None
        outcome = Outcome.ordinary(tracker.calls, notes=witness.compared_with_sped_up(result))
        return result, outcome, Learnt.of(tracker.calls, spectra, self.latent)

    def _witness(self) -> Witness:
        return Witness((self.sampler, self.latent.shape, tuple(self.windows)))


def _drive(sampling: Sampling, tracker: CallTracker) -> Tensor:
    """Runs a sampler that owns its loop, and tells the tracker of each call."""

    def begin(x: Any = None, sigma: Any = 0, *_: Any, **__: Any) -> None:
        tracker.begin_call(x, sigma)

    def model(*arguments: Any, **named: Any) -> Tensor:
        begin(*arguments, **named)
        tracker.end_call(guided := sampling.model(*arguments, **named))
        return guided

    with sampling.intercept(tracker.request):
        return sampling.sampler(StandIn(sampling.model, model), sampling.x, sampling.callback)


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
