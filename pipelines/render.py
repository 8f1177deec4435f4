"""One call of a pipeline under Speed Up.

The scheduler's `step` is the one place where every pipeline shows its sample and its guided output
in known terms, so each call is answered there. On a call that needs no network, the networks
return stand-ins, and what the pipeline makes of those is dropped.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from ..sigmas import Outcome
from ..sigmas.hosting import OFF, SpeedUpOptions, SteppedRun, UnreadableError
from .marks import unmarked
from .passes import Passes
from .proxy import Proxy
from .stock_schedulers import SchedulerRun, step_arguments

_NETWORKS = "unet", "transformer", "controlnet"
_UNSEEN = "this pipeline does not call a `unet` or `transformer` and then its scheduler's `step`"


class Render:
    """The pipeline's `__call__` gets a proxy for `self`, so no other caller sees any of this."""

    def __init__(self, pipe: Any, options: SpeedUpOptions) -> None:
        self.pipe, self.options, self.passes = pipe, options, Passes()
        self.is_off, self.reason = options.speed == OFF, ""
        self.calls, self.skipped = 0, set[int]()
        self._run: SteppedRun | None = None
        self._expected: SchedulerRun
        self._proxies: dict[tuple[str, int], Proxy] = {}

    def make(self, call: Callable[..., Any], args: Any, kwargs: Any) -> tuple[Any, Outcome]:
        """Returns what the pipeline's own `call` returns, and the outcome."""
        if callable(callback := kwargs.get("callback_on_step_end")):
            # The user's code gets the real pipeline, whose networks always answer.
            kwargs["callback_on_step_end"] = Proxy.with_method(
                callback, "__call__", lambda _, *rest, **named: callback(self.pipe, *rest, **named)
            )
        try:
            return unmarked(call(Proxy(self.pipe, self._swap), *args, **kwargs)), self._outcome()
        finally:
            # The proxies refer to this object, so its latents would wait for a garbage collection.
            self.passes.close()
            self.is_off, self._run = True, None
            self._proxies.clear()

    def _swap(self, name: str, value: Any) -> Any:
        if isinstance(value, nn.Module) and any(word in name for word in _NETWORKS):
            method, replacement = "__call__", functools.partial(self._forward, name, value)
        elif name.endswith("scheduler") and hasattr(type(value), "step"):
            # Pipelines read the signature of `step`, to decide whether to pass a generator.
            method, replacement = "step", functools.partial(self._step, value)
            replacement.__wrapped__ = value.step  # type: ignore[attr-defined]
        else:
            return value
        proxy = Proxy.with_method(value, method, replacement)
        return self._proxies.setdefault((name, id(value)), proxy)

    def _forward(self, name: str, network: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        if self.is_off:
            args, kwargs = unmarked((args, kwargs))
            return network(*args, **kwargs)
        is_planned = self._run is None or self._run.is_real
        # A callback may change the guidance, and a pipeline may start its scheduler again.
        timesteps = getattr(getattr(self.pipe, "scheduler", None), "timesteps", None)
        setting = vars(self.pipe).get("_guidance_scale"), id(timesteps)
        return self.passes.make(name, network, args, kwargs, setting, is_planned)

    def _step(self, scheduler: Any, /, *args: Any, **kwargs: Any) -> Any:
        call, self.calls = self.calls, self.calls + 1
        if self.passes.end_call():
            self.skipped.add(call)
        self.passes.refuse_marked(step_arguments(scheduler, args, kwargs).get("sample"))
        args, kwargs = unmarked((args, kwargs))
        named = step_arguments(scheduler, args, kwargs)
        if not call and not self.is_off:
            self._start(scheduler, named)
        if self._run is None:
            return scheduler.step(*args, **kwargs)
        if not self._expected.has_call(call, scheduler, named):
            self._run.stray()
            return scheduler.step(*args, **kwargs)

        def step(output: Tensor) -> Any:
            if args:
                return scheduler.step(output, *args[1:], **kwargs)
            return scheduler.step(**kwargs | {"model_output": output})

        return self._run.step(self.passes.phase, named["sample"], named["model_output"], step)

    def _start(self, scheduler: Any, named: dict[str, Any]) -> None:
        try:
            if self.passes.obstacle or not self.passes.phase:
                raise UnreadableError(self.passes.obstacle or _UNSEEN)
            self._expected = SchedulerRun(scheduler, named, vars(self.pipe).get("_num_timesteps"))
            boundary = getattr(self.pipe, "config", {}).get("boundary_ratio")
            self._run = self._expected.sped_up(self.options, boundary, lambda: self.passes.obstacle)
        except UnreadableError as error:
            self.is_off, self.reason = True, str(error)
            self.passes.close()

    def _outcome(self) -> Outcome:
        if self._run is None:
            return Outcome.ordinary(self.calls, reason=self.reason if self.is_off else _UNSEEN)
        real = tuple(call for call in range(self.calls) if call not in self.skipped)
        return replace(self._run.finish(), real=real)
