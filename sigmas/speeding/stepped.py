"""Speed Up for a host that owns the loop, and hands each network output to a step function."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache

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
        self._levels = levels
        setup = Setup(
            # Such a host inpaints by writing into the sample between steps.
            sampler=replace(_read(levels, fresh_steps, sample), is_predictable=False),
            flow=levels[0].flow,
            latent=_latent_of(sample),
            windows=windows,
            check=check,
        )
        self._run = SpedUpRun(setup, options)

    @property
    def is_real(self) -> bool:
        """Whether the next call needs the network."""
        return self._run.calls >= len(self._levels) - 1 or self._run.is_real

    def answer(self, prompt: Hashable, sample: Tensor, output: Tensor) -> Tensor:
        """Makes one call. `output` is read if the call is real, or if `prompt` is a new name."""
        level = self._levels[self._run.calls]
        x = level.x(sample)
        denoised = cache(lambda: level.denoised(x, output))
        self._run.begin_call(x, level.sigma)
        (answer,) = self._run.request([prompt], lambda: [denoised()])
        assert answer is not None
        self._run.end_call(answer)
        if not denoised.cache_info().currsize:
            return level.output(x, answer).to(output.dtype)
        # As a difference, so that an answer that is the prediction leaves every bit as it was.
        return output.add(answer - denoised(), alpha=1 / level.on_output).to(output.dtype)

    def stray(self) -> None:
        """Counts a call that is not the expected one. From it on, the run is the ordinary one."""
        self._run.begin_call(nothing := torch.empty(0), math.nan)
        self._run.end_call(nothing)

    def finish(self, sample: Tensor) -> Outcome:
        return self._run.finish(self._levels[-1].x(sample))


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
