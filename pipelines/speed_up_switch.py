"""Turns Speed Up on and off for one pipeline object."""

from __future__ import annotations

import functools
import logging
import threading
from typing import Any

from diffusers import DiffusionPipeline

from ..sigmas import Outcome
from ..sigmas.checks import check_choice
from ..sigmas.hosting import DEFAULT_SPEED, LEARN, SPEEDS, SpeedUpOptions
from .render import Render

_log = logging.getLogger(__name__)


def speed_up(
    pipe: DiffusionPipeline, *, speed: str = DEFAULT_SPEED, calls: int = 0, max_error: float = 0.0
) -> SpeedUp:
    """Makes `pipe` give nearly the same image in fewer model calls, with its own scheduler.

    `speed` is "gentle", "balanced" or "fast", and "off" gives the ordinary render. `max_error`, a
    share such as 0.05, overrules the speed, and `calls` overrules both. Each is off at 0.

        fast = speed_up(pipe, max_error=0.05)
        image = pipe(prompt).images[0]
        print(fast.outcome)  # 10 of 20 calls, about 2% off.
        fast.remove()
    """
    if not isinstance(pipe, DiffusionPipeline) or not callable(pipe):
        raise ValueError(
            f"pipe is a {type(pipe).__name__}; pass a DiffusionPipeline. For a sampler with "
            "k-diffusion's signature, call optimized_sigmas.sigmas.speed_up."
        )
    return SpeedUp(pipe, speed, calls, max_error)


class SpeedUp:
    """`speed`, `calls` and `max_error` may be set between renders.

    Python looks up a call on the class, so the pipeline gets a subclass of its own until `remove`.
    Its networks and its scheduler, which other pipelines may share, stay as they are.
    """

    def __init__(self, pipe: DiffusionPipeline, speed: str, calls: int, max_error: float) -> None:
        self.speed, self.calls, self.max_error = speed, calls, max_error
        self._options()
        self._pipe, self._thread = pipe, threading.local()
        self._latest: Outcome | None = None
        self._said: set[str] = set()
        # A second Speed Up replaces the first.
        ordinary = self._ordinary = vars(type(pipe)).get("_ordinary_class", type(pipe))

        @functools.wraps(ordinary.__call__)
        def call(instance: DiffusionPipeline, *args: Any, **kwargs: Any) -> Any:
            if instance is not pipe:
                return ordinary.__call__(instance, *args, **kwargs)
            self._latest = self._thread.outcome = None
            result, outcome = Render(pipe, self._options()).make(ordinary.__call__, args, kwargs)
            self._report(outcome)
            return result

        members = {
            "__call__": call,
            "__module__": ordinary.__module__,
            "__doc__": ordinary.__doc__,
            "_ordinary_class": ordinary,
            # A copy or a pickle is an ordinary pipeline.
            "__reduce_ex__": lambda instance, _: (object.__new__, (ordinary,), vars(instance)),
        }
        pipe.__class__ = self._class = type(ordinary.__name__, (ordinary,), members)

    @property
    def outcome(self) -> Outcome | None:
        """That of this thread's last render, or of any thread's if this one has made none."""
        return getattr(self._thread, "outcome", self._latest)

    def remove(self) -> None:
        """Makes the pipeline an ordinary one again."""
        if type(self._pipe) is self._class:
            self._pipe.__class__ = self._ordinary

    def _options(self) -> SpeedUpOptions:
        check_choice("speed", self.speed, [each for each in SPEEDS if each != LEARN])
        return SpeedUpOptions(speed=self.speed, calls=self.calls, max_error=self.max_error)

    def _report(self, outcome: Outcome) -> None:
        self._latest = self._thread.outcome = outcome
        if outcome.reason and outcome.reason not in self._said:
            self._said.add(outcome.reason)
            _log.warning("Speed Up: %s", outcome)
