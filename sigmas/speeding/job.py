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
from .observing import NOT_FINITE
from .options import SpeedUpOptions
from .outcome import Outcome
from .plan import Plan
from .reading import LinearSampler, UnreadableError
from .sampling import Sampling
from .tracking import CallTracker

Result = tuple[Tensor, Outcome]

_MOST_CALLS_IN_A_STEP = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """`sigmas` are those that the sampler was given, and `windows` the ranges of sigma in which a
    prompt, ControlNet or hook acts. `errors` are the host's own, which always pass through.

    `check` and `poll` are as in a `Setup`, and `on_device` as in `read_sampling`.
    """

    sampling: Sampling
    sigmas: Floats
    flow: bool
    latent: Latent
    windows: Sequence[Window] = ()
    errors: tuple[type[BaseException], ...] = ()
    check: Callable[[], str | None] = lambda: None
    poll: Callable[[], object] = lambda: None
    on_device: bool = False

    @cached_property
    def sampler(self) -> LinearSampler:
        """What the sampler does with the model's answers. It may raise `UnreadableError`."""
        return read_sampling(self.sampling, self.sigmas, self.errors, self.on_device)

    @cached_property
    def setup(self) -> Setup:
        return Setup(
            sampler=self.sampler,
            flow=self.flow,
            latent=self.latent,
            windows=self.windows,
            check=self.check,
            poll=self.poll,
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

    def follow(
        self, options: SpeedUpOptions, learnt: Learnt | None = None, plan: Plan | None = None
    ) -> tuple[Tensor, Outcome, Plan]:
        """Makes the sped-up render, and returns its plan as it ran."""
        run, theirs = SpedUpRun(self.setup, options, learnt, plan), self.sampling.callback

        def callback(step: dict[str, Any]) -> object:
            # Hosts offer the last step's prediction beside a result that still holds noise.
            if run.calls >= self.sampler.calls - _MOST_CALLS_IN_A_STEP:
                step = step | {"denoised": run.without_feedback(step["denoised"])}
            return theirs and theirs(step)

        is_cleaned = theirs is not None and self.sampler.ends_in_noise
        result = _drive(replace(self.sampling, callback=callback if is_cleaned else theirs), run)
        return result, run.finish(result), run.as_it_ran()

    def learn(self) -> tuple[Tensor, Outcome, Learnt | None]:
        """Makes the ordinary render, and returns what it taught."""
        run = _Recording(self.setup)
        run.end_run(result := _drive(self.sampling, run))
        spectra = np.array(run.predictions + run.states)
        reason = run.reason or (None if np.isfinite(spectra).all() else NOT_FINITE)
        if reason:
            return result, nothing_learnt(run.calls, reason), None
        notes = run.recognizer.compared_with_sped_up(result)
        outcome = Outcome.ordinary(run.calls, notes=notes)
        return result, outcome, Learnt.of(run.calls, spectra, self.latent)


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


class _Recording(CallTracker):
    """Keeps the probe's view of each prediction, and of each state if those are needed."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.sampler, setup.latent.shape, setup.check)
        self._probe, self.recognizer = setup.latent.solid_probe, setup.recognizer()
        self.predictions: list[Spectrum] = []
        self.states: list[Spectrum] = []

    def _on_begin(self, x: Tensor, sigma: float) -> None:
        self.recognizer.note(x)
        if self.sampler.adds_noise:
            self.states.append(self._probe(x))

    def _on_end(self, guided: Tensor) -> None:
        self.recognizer.note(guided)
        self.predictions.append(self._probe(guided))
