"""The user's own sampler inside a host's run: recorded, run dry, or run along a shortcut."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..learning.recording import STATE, Recorder, Trajectory
from ..learning.snapshot import RandomState, restoring
from ..legacy.shortcut import OtherCallsError, Sampler, Shortcut, ShortcutRun
from ..solvers.loop import Callback, Model
from ..solvers.stand_in import StandIn
from ..speeding.lesson import is_linear
from ..speeding.speed_up import MOST_CALLS
from .run import Run


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """What a host hands over, where it would have called `sampler(model, x, callback)`.

    Each call of `sampler` must draw the same noise, given the same state of torch's generators.
    `on_skip` stands for a model call that is left out, for a host that counts them.
    """

    run: Run
    sampler: Sampler
    model: Model
    x: Tensor
    callback: Callback | None = None
    on_skip: Callable[[], object] = lambda: None

    def ordinary(self, model: Model | None = None) -> Tensor:
        # A copy, since some samplers write into x, and it is needed again.
        return self.sampler(self.model if model is None else model, self.x.clone(), self.callback)

    def along(self, shortcut: Shortcut, model: Model) -> Tensor:
        run = self.run
        steps = ShortcutRun(shortcut, run.schedule.flow, run.latent.covering_mask, self.on_skip)
        return steps.sample(self.sampler, model, self.x, float(run.levels[-1]), self.callback)

    def observed(self, after_call: Callable[[Tensor], object]) -> Model:
        def answer(*arguments: Any, **named: Any) -> Tensor:
            after_call(prediction := self.model(*arguments, **named))
            return prediction

        return StandIn(self.model, answer)


class Recording:
    """Stands in for a model. It gives up on calls that it cannot record, and never fails."""

    def __init__(self, sampling: Sampling, answer: Model) -> None:
        self.sampling, self._answer = sampling, answer
        self.recorder: Recorder | None = Recorder(sampling.run.latent.solid_probe)
        self.model, self.calls = StandIn(sampling.model, self._call), 0

    def path(self, result: Tensor) -> Trajectory | None:
        if self.recorder is None or not self.calls or not self._is_latent(result):
            return None
        return self.recorder.trajectory(result, float(self.sampling.run.levels[-1]))

    def _call(self, *arguments: Any, **named: Any) -> Tensor:
        self.calls += 1
        x, sigma, *_ = *arguments, None, None
        if self.calls > MOST_CALLS or not (self._is_latent(x) and isinstance(sigma, Tensor)):
            self.recorder = None
        elif self.recorder:
            self.recorder.call(x, sigma)
        prediction = self._answer(*arguments, **named)
        if not self._is_latent(prediction):
            self.recorder = None
        elif self.recorder:
            self.recorder.answer(prediction)
        return prediction

    def _is_latent(self, value: object) -> bool:
        return isinstance(value, Tensor) and value.shape == self.sampling.x.shape


def with_noises(
    path: Trajectory, sampling: Sampling, random_state: RandomState
) -> Trajectory | None:
    """`path` with r, from a dry run. None if the sampler is not one that a shortcut can follow."""

    def nothing(x: Tensor, *_: Any, **__: Any) -> Tensor:
        if dry.calls >= len(path.sigmas):
            raise OtherCallsError
        return torch.zeros_like(x)

    dry = Recording(sampling, nothing)
    try:
        with restoring(RandomState(sampling.x.device)):
            random_state.restore()
            noises = dry.path(sampling.sampler(dry.model, sampling.x.clone(), None))
    except Exception as error:  # such as CFG++, which needs the model's second prediction
        if isinstance(error, sampling.run.host.errors):
            raise
        return None
    if (
        noises is None
        or not np.array_equal(noises.sigmas, path.sigmas)
        or path.sigmas[:-1].min() <= 0
    ):
        return None
    whole = Trajectory(path.sigmas, np.concatenate([path.probes, noises.probes[STATE, None]]))
    rounding = max(1e-3, 8 * torch.finfo(sampling.x.dtype).eps)
    return whole if np.isfinite(whole.probes).all() and is_linear(whole, rounding) else None
