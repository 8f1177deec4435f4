"""Describes the run that a pipeline's own scheduler is about to make."""

from __future__ import annotations

import copy
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..sigmas import NoiseSchedule
from ..sigmas.hosting import SpeedUpOptions, SteppedRun, UnreadableError
from ..sigmas.solvers.outputs import FLOW_PREDICTION, PREDICTIONS, Level

_TERMS = ["model_output", "timestep", "sample"]
_NOT_LINEAR = "clip_sample", "thresholding"
_REMEDY = "use a scheduler such as EulerDiscreteScheduler or FlowMatchEulerDiscreteScheduler"


def step_arguments(scheduler: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """Returns the arguments of a call to `step` by name."""
    return dict(zip(_parameters(type(scheduler).step), args, strict=False)) | kwargs


class SchedulerRun:
    """The calls that begin with a step on `named`. If the pipeline gives a `count`, it ends there.

    It raises `UnreadableError` for a scheduler whose terms are not known.
    """

    def __init__(self, scheduler: Any, named: dict[str, Any], count: object) -> None:
        self.scheduler, self._named, kind = scheduler, named, type(scheduler)
        # A configuration also holds the options of any scheduler that it was taken from.
        config = getattr(scheduler, "config", {})
        self._config = {name: config.get(name) for name in _parameters(kind.__init__)}
        if _parameters(kind.step)[:3] != _TERMS or not _is_plain(named):
            raise UnreadableError(
                f"this pipeline gives {kind.__name__} more than one prediction and one time step"
            )
        try:
            self._times: list[float] = scheduler.timesteps.tolist()
            self._first = self._first_call(float(named["timestep"]), count)
            levels = [*self._levels(), Level.of("sample", 0.0)][self._first :]
        except (AttributeError, TypeError, ValueError, IndexError) as error:
            cause = f"the steps of {kind.__name__} are of no known kind; {_REMEDY}"
            raise UnreadableError(cause) from error
        self.levels = levels[: count + 1] if isinstance(count, int) and count > 0 else levels

    def has_call(self, call: int, scheduler: Any, named: dict[str, Any]) -> bool:
        """Whether a step on `named` is this run's call with that number."""
        if scheduler is not self.scheduler or call >= len(self.levels) - 1 or not _is_plain(named):
            return False
        return float(named["timestep"]) == self._times[self._first + call]

    def sped_up(
        self, options: SpeedUpOptions, boundary: object, check: Callable[[], str]
    ) -> SteppedRun:
        """A second expert takes over below `boundary`, if that is a share of the time steps."""
        named, self._named, windows = self._named, {}, []
        if isinstance(boundary, float):
            lowest = boundary * (self._config.get("num_train_timesteps") or 0)
            pairs = zip(self.levels, self._times[self._first :], strict=False)
            early = [level.sigma for level, time in pairs if time >= lowest]
            windows = [(math.inf, early[-1])] if early else []
        # The dry runs have their own randomness.
        others = {name: named[name] for name in named if name not in (*_TERMS, "generator")}

        def fresh_steps() -> Callable[[int, Tensor, Tensor], Tensor]:
            double = copy.deepcopy(self.scheduler)
            tensors = {name: v for name, v in vars(double).items() if isinstance(v, Tensor)}
            vars(double).update({name: value.cpu() for name, value in tensors.items()})
            # From the class, since a wrapper on the object would step the user's own scheduler.
            step = functools.partial(type(double).step, double, **others)
            times = double.timesteps[self._first :]
            return lambda call, output, sample: step(output, times[call], sample)[0]

        try:
            return SteppedRun(self.levels, fresh_steps, named["sample"], options, windows, check)
        except UnreadableError as error:
            if limits := [f"{name}=False" for name in _NOT_LINEAR if self._config.get(name)]:
                cause = f"its scheduler clips each prediction; load it with {', '.join(limits)}"
                raise UnreadableError(cause) from error
            raise

    def _first_call(self, time: float, count: object) -> int:
        """img2img starts on the way, and some schedulers visit a time step twice."""
        hints = [getattr(self.scheduler, "begin_index", None)]
        hints += [len(self._times) - count] if isinstance(count, int) else []
        places = [place for place, each in enumerate(self._times) if each == time]
        return [*(hint for hint in hints if hint in places), *places][0]

    def _levels(self) -> list[Level]:
        scheduler = self.scheduler
        has_sigmas = getattr(scheduler, "sigmas", None) is not None
        # Second-order schedulers keep the sigmas of their middle calls elsewhere.
        if hasattr(scheduler, "alphas_cumprod") and (scheduler.order > 1 or not has_sigmas):
            schedule = NoiseSchedule.from_alphas_cumprod(scheduler.alphas_cumprod)
            sigmas = schedule.sigmas_at_levels(np.array(self._times)).tolist()
        else:
            sigmas = torch.as_tensor(scheduler.sigmas)[: len(self._times)].tolist()
        if mix := getattr(scheduler, "precondition_outputs", None):
            return [Level(sigma=s, on_x=mix(1, 0, s), on_output=mix(0, 1, s)) for s in sigmas]
        if self._config.get("invert_sigmas"):  # its time rises, and its output points the other way
            return [Level(sigma=1 - s, flow=True, on_x=1, on_output=1 - s) for s in sigmas]
        usual = FLOW_PREDICTION if "shift" in self._config else None
        prediction = self._config.get("prediction_type", usual)
        if prediction not in PREDICTIONS:
            raise ValueError(prediction)
        is_scaled = float(getattr(scheduler, "init_noise_sigma", 1)) == 1
        return [Level.of(prediction, s, is_variance_preserving=is_scaled) for s in sigmas]


def _is_plain(named: dict[str, Any]) -> bool:
    """Whether a step gets one output in the sample's shape, one time step, and no other tensor."""
    output, time, sample = map(named.get, _TERMS)
    others = [value for name, value in named.items() if name not in _TERMS]
    return (
        isinstance(output, Tensor)
        and isinstance(sample, Tensor)
        and output.shape == sample.shape
        and (time.numel() == 1 if isinstance(time, Tensor) else isinstance(time, int | float))
        and not any(isinstance(each, Tensor) for each in others)
    )


def _parameters(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]
