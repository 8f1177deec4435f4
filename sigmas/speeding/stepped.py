"""Speed Up for a host that owns the loop, and hands each network output to a step function."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..checks import is_out_of_memory
from ..learning.probe import Latent
from ..solvers.outputs import Level
from ..steps.windows import Window
from .following import Setup, SpedUpRun
from .options import SpeedUpOptions
from .outcome import Outcome
from .private_noise import PrivateNoise
from .reading import LinearSampler, UnreadableError, read_sampler, small_shape

# Takes a call's number, the network's output and the sample, and returns the next sample.
StepFunction = Callable[[int, Tensor, Tensor], Tensor]
Result = TypeVar("Result", bound=Sequence[Tensor])


class SteppedRun:
    """Tells the host which calls need the network, and gives it the output to step with.

    `levels` has one entry for each call, and one for the result. `fresh_steps` returns a step
    function with a state of its own, for a dry run on the CPU. If that shows no linear sampler,
    this raises `UnreadableError`. `windows` and `check` are as in `Setup`.
    """

    def __init__(
        self,
        levels: Sequence[Level],
        fresh_steps: Callable[[], StepFunction],
        sample: Tensor,
        options: SpeedUpOptions,
        windows: Sequence[Window],
        check: Callable[[], str | None],
    ) -> None:
        self._levels, self._options, self._stepped = levels, options, sample
        self._setup = Setup(
            # Such a host inpaints by writing into the sample between steps.
            sampler=replace(_read(levels, fresh_steps, sample), is_predictable=False),
            flow=levels[0].flow,
            latent=_latent_of(sample),
            windows=windows,
            check=check,
        )
        self._run = SpedUpRun(self._setup, options)
        self._first_call: tuple[Hashable, Tensor, Callable[[], Tensor]] | None = None

    @property
    def is_real(self) -> bool:
        """Whether the next call needs the network."""
        return self._run.calls >= len(self._levels) - 1 or self._run.is_real

    def step(
        self, prompt: Hashable, sample: Tensor, output: Tensor, step: Callable[[Tensor], Result]
    ) -> Result:
        """Makes one call, and returns what `step` makes of its answer: first, the next sample.

        `output` is read if the call is real, or if `prompt` is a new name.
        """
        if self._first_call and self._run.calls == 1 and not self._run.reason:
            self._find_mask(sample, self._first_call)
        level = self._levels[self._run.calls]
        x = level.x(sample)
        denoised = cache(lambda: level.denoised(x, output))
        self._first_call = None if self._run.calls else (prompt, x, denoised)
        answer = self._answer(prompt, x, denoised)
        if denoised.cache_info().currsize:
            # As a difference, so that an answer that is the prediction leaves every bit as it was.
            answer = output.add(answer - denoised(), alpha=1 / level.on_output)
        else:
            answer = level.output(x, answer)
        result = step(answer.to(output.dtype))
        self._stepped = result[0]
        return result

    def stray(self) -> None:
        """Counts a call that is not the expected one. From it on, the run is the ordinary one."""
        self._run.begin_call(nothing := torch.empty(0), math.nan)
        self._run.end_call(nothing)

    def finish(self) -> Outcome:
        return self._run.finish(self._levels[-1].x(self._stepped))

    def _answer(self, prompt: Hashable, x: Tensor, denoised: Callable[[], Tensor]) -> Tensor:
        self._run.begin_call(x, self._levels[self._run.calls].sigma)
        (answer,) = self._run.request([prompt], lambda: [denoised()])
        assert answer is not None
        self._run.end_call(answer)
        return answer

    def _find_mask(self, sample: Tensor, first_call: Any) -> None:
        """Where the host has overwritten the first step, it inpaints, and no error counts."""
        if sample.shape != self._stepped.shape or sample.ndim < 3:
            return
        # In half precision single values agree by chance, but not all of a place's channels.
        channels = 2 if sample.ndim == 3 else 1
        is_open = (sample == self._stepped.to(sample)).all(channels, keepdim=True)
        if is_open.any() and not is_open.all():
            latent = replace(self._setup.latent, mask=is_open.float())
            self._run = SpedUpRun(replace(self._setup, latent=latent), self._options)
            self._answer(*first_call)


def _latent_of(sample: Tensor) -> Latent:
    """A latent of (rows, tokens, channels) has about the detail of four values for each token."""
    shape = tuple(sample.shape)
    if len(shape) == 3 and shape[2] % 4 == 0:
        return Latent(shape=shape, parts=[(shape[2] // 4, 2, 2 * shape[1])])
    return Latent(shape=shape)


def _read(
    levels: Sequence[Level], fresh_steps: Callable[[], StepFunction], sample: Tensor
) -> LinearSampler:
    def dry_run(model: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        step, state = fresh_steps(), levels[0].sample(x)
        with torch.no_grad(), PrivateNoise():
            for call, level in enumerate(levels[:-1]):
                x = level.x(state)
                state = step(call, level.output(x, model(x, torch.tensor(level.sigma))), state)
        return levels[-1].x(state)

    like = sample.new_empty(small_shape(tuple(sample.shape)), device="cpu")
    try:
        return read_sampler(dry_run, like, levels[0].sigma, levels[-1].sigma)
    except Exception as error:
        if isinstance(error, UnreadableError) or is_out_of_memory(error):
            raise
        raise UnreadableError(f"this sampler cannot be run by itself ({error!r:.100})") from error
