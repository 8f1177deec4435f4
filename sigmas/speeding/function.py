"""Speed Up as a plain function, for any sampler with k-diffusion's signature."""

from __future__ import annotations

import functools
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..checks import check_sigmas
from ..learning.probe import Latent
from ..learning.snapshot import Snapshot
from ..solvers.loop import Callback, Model
from ..solvers.stand_in import StandIn
from .answering import Answer
from .job import Job, Result, ordinary
from .learnt import Learnt
from .options import DEFAULT_SPEED, LEARN, OFF, SpeedUpOptions
from .outcome import Outcome
from .sampling import Sampling, dry_options
from .scratch import Scratch

# Its `outcomes` has each sampler's last outcome in this thread.
_thread = threading.local()


def speed_up(
    sampler: Callable[..., Tensor],
    *,
    speed: str = DEFAULT_SPEED,
    calls: int = 0,
    max_error: float = 0.0,
    flow: bool | None = None,
) -> SpedUpSampler:
    """Returns a sampler that gives nearly the same latent as `sampler` in fewer model calls.

    `speed` is "gentle", "balanced" or "fast", and "off" gives the ordinary render. `max_error`, a
    share such as 0.05, overrules the speed, and `calls` overrules both. Each is off at 0.
    `flow` says that x is (1 − σ)·image + σ·noise, and not image + σ·noise. If it is not given,
    that is taken to hold when no sigma is above 1.

    Nothing is written to disk. After a run, `outcome` has its calls and its estimated error:

        sampler = speed_up(sample_dpmpp_2m)
        latent = sampler(model, x, sigmas)
        print(sampler.outcome)  # 10 of 20 calls, about 2% off.
    """
    _check_sampler(sampler)
    SpeedUpOptions(speed=speed, calls=calls, max_error=max_error)
    return SpedUpSampler(sampler, speed, calls, flow, max_error)


def _check_sampler(sampler: Any) -> None:
    if hasattr(sampler, "scheduler") and hasattr(sampler, "components"):
        raise ValueError(
            f"sampler is a diffusers pipeline, {type(sampler).__name__}. "
            "Call optimized_sigmas.pipelines.speed_up(pipe) instead."
        )
    try:
        inspect.signature(sampler).bind_partial("model", "x", "sigmas")
    except TypeError:
        raise ValueError(
            "sampler must be a function of (model, x, sigmas), such as sample_euler, "
            f"not {sampler!r:.100}."
        ) from None


class SpedUpSampler:
    """A sampler with k-diffusion's signature. `outcome` is None until it has run.

    `speed`, `calls` and `max_error` may be set between runs. What a run with the speed "learn"
    teaches stays in this object, and serves its later runs on the same sigmas. Several threads may
    call it at once.
    """

    def __init__(
        self,
        sampler: Callable[..., Tensor],
        speed: str,
        calls: int,
        flow: bool | None,
        max_error: float = 0.0,
    ) -> None:
        functools.update_wrapper(self, sampler, updated=())
        self.sampler, self.speed, self.calls, self.flow = sampler, speed, calls, flow
        self.max_error = max_error
        self._latest: Outcome | None = None
        self._learnt: dict[Hashable, Learnt] = {}

    @property
    def outcome(self) -> Outcome | None:
        """That of this thread's last run, or of any thread's if this one has made none."""
        return vars(_thread).get("outcomes", {}).get(self, self._latest)

    @outcome.setter
    def outcome(self, outcome: Outcome | None) -> None:
        self._latest = vars(_thread).setdefault("outcomes", WeakKeyDictionary())[self] = outcome

    def __call__(self, model: Model, x: Tensor, sigmas: Tensor, *more: Any, **named: Any) -> Tensor:
        def sampler(model: Model, x: Tensor, callback: Callback | None) -> Tensor:
            heard = {"callback": callback} if callback else {}
            return self.sampler(model, x, sigmas, **named | heard)

        def dry_sampler(answer: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
            dry = {n: v for n, v in dry_options(named, x).items() if n in named or n in accepted}
            scratch = Scratch(x.device)
            function, double, levels, dry = scratch.copy_of((self.sampler, model, sigmas, dry))
            stand_in = StandIn(double, lambda x, sigma, *_, **__: answer(x, sigma))
            with scratch:
                return function(stand_in, x, levels, **dry)

        accepted = _options_of(self.sampler)
        if len(more) > len(accepted):
            raise TypeError(f"After sigmas, this sampler takes only {accepted} by position.")
        named = dict(zip(accepted, more, strict=False)) | named
        self.outcome, route = None, Route(model)
        sampling = Sampling(
            sampler=sampler,
            model=StandIn(model, route.call),
            x=x,
            callback=named.get("callback"),
            intercept=route.intercept,
            dry_sampler=dry_sampler,
            shares_process=True,
            snapshot=lambda: Snapshot(
                [self.sampler, *(value for name, value in named.items() if name != "callback")],
                lambda value: isinstance(value, torch.nn.Module),
            ),
        )
        result, self.outcome = self._sample(sampling, sigmas)
        return result

    def _sample(self, sampling: Sampling, sigmas: Tensor) -> Result:
        options = SpeedUpOptions(speed=self.speed, calls=self.calls, max_error=self.max_error)
        if options.speed == OFF:
            return ordinary(sampling)
        flow = self.flow
        if flow is None:
            flow = bool(check_sigmas("sigmas", sigmas).max(initial=0) <= 1 + 1e-6)
        levels = check_sigmas("sigmas", sigmas, flow=flow)
        latent = Latent(shape=tuple(sampling.x.shape))
        job = Job(sampling=sampling, sigmas=levels, flow=flow, latent=latent)
        if obstacle := job.obstacle():
            return ordinary(sampling, reason=obstacle)
        setting = job.sampler.sigmas.tobytes(), job.sampler.adds_noise, flow
        known = self._learnt.get(setting)
        if options.speed != LEARN:
            return job.follow(options, known)[:2]
        result, outcome, learnt = job.learn()
        if learnt:
            self._learnt[setting] = known + learnt if known else learnt
        return result, outcome


def _options_of(sampler: Callable[..., Tensor]) -> list[str]:
    """Returns the names of the sampler's arguments after `sigmas`, in their order."""
    function = sampler.forward if isinstance(sampler, torch.nn.Module) else sampler
    parameters = inspect.signature(function).parameters.values()
    names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD][3:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return names + [
        n for n in ("extra_args", "callback", "disable") if takes_any and n not in names
    ]


class Route:
    """With no host, the model is a whole: each call of it is one request for one prompt."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.answer: Answer = lambda _, network: network()

    @contextmanager
    def intercept(self, answer: Answer) -> Iterator[None]:
        usual, self.answer = self.answer, answer
        try:
            yield
        finally:
            self.answer = usual

    def call(self, *arguments: Any, **named: Any) -> Any:
        # A copy, since a compiled model may write each prediction into the same tensor.
        return self.answer([0], lambda: [self.model(*arguments, **named).clone()])[0]
