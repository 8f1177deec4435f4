"""The ordinary runs that calibration asks for, with each model call counted and checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import Floats
from ..learning.probe import Spectrum
from ..noise.noise_schedule import signal_level
from ..solvers.fitted import Solver, Weigh
from ..solvers.loop import ExtraArgs, Model, weighted_sum
from .check import Motion
from .task import Task

# Not the user's seed, so that a calibration does not depend on the image that triggered it.
_FIRST_SEED = 0x5167_4A5

# Told the calls made so far, and the most that there will be.
Progress = Callable[[int, int], object]


class CalibrationError(RuntimeError):
    """This model cannot be calibrated soundly. Nothing was stored."""


@dataclass(frozen=True)
class Trial:
    """One ordinary run, for a host to make as it would a render.

    It takes the noise of `seed`, scales it for `sigmas`, announces `calls`, and samples with
    `loop(model, x, extra_args)`. `prompt` is 0 for the user's own.
    """

    number: int
    prompt: int
    sigmas: Tensor
    calls: Tensor
    loop: Callable[[Model, Tensor, ExtraArgs], Tensor]

    @property
    def seed(self) -> int:
        # Far apart, since some hosts give the rows of a batch consecutive seeds.
        return _FIRST_SEED + 4096 * self.number


Runner = Callable[[Trial], object]


@dataclass(frozen=True, eq=False, kw_only=True)
class Ran:
    """What a trial gave."""

    latent: Tensor
    image: Spectrum
    first_prediction: Spectrum
    motion: Floats


class Trials:
    def __init__(self, task: Task, runner: Runner, after_call: Callable[[int], object]) -> None:
        self.task, self.runner, self.after_call = task, runner, after_call
        self.calls = self.skipped_passes = 0
        self._first_image: Tensor | None = None

    def run(
        self,
        number: int,
        solver: Solver,
        weigh: Weigh | None = None,
        through: Callable[[Checked], Model] | None = None,
    ) -> Ran:
        """Run `number` always has the same noise."""
        results: list[Ran] = []
        latent, probe = self.task.latent, self.task.probe
        motion, first_predictions = Motion(probe), list[Spectrum]()

        def loop(model: Model, x: Tensor, extra_args: ExtraArgs = None) -> Tensor:
            if latent.continues and number > 0:
                x = self._renoised(x, trial.seed)
            checked = Checked(model, self)
            model = through(checked) if through else checked
            x = solver.run(model, x, extra_args, note, True, mask=latent.covering_mask, weigh=weigh)
            first, curve = first_predictions[0], np.array(motion.curve)
            results.append(
                Ran(latent=x.cpu(), image=probe(x), first_prediction=first, motion=curve)
            )
            return x

        def note(step: dict[str, Any]) -> None:
            motion.note(step["denoised"])
            if step["i"] == 0:
                first_predictions.append(probe(step["denoised"]))
            if latent.continues and self._first_image is None and step["i"] == len(solver.plan) - 1:
                self._first_image = step["denoised"].cpu()

        trial = Trial(number, number % self.task.prompts, solver.sigmas, solver.calls, loop)
        self.runner(trial)
        if len(results) != 1:
            raise CalibrationError(f"A patch ran the sampler {len(results)} times in one run.")
        return results[0]

    def _renoised(self, x: Tensor, seed: int) -> Tensor:
        """A second start for a run that was given only one: its image under other noise."""
        assert self._first_image is not None
        sigma = self.task.baseline.first_sigma
        generator = torch.Generator("cpu").manual_seed(seed)
        noise = torch.randn(x.shape, generator=generator, device="cpu")
        signal = float(signal_level(sigma, self.task.schedule.flow))
        return weighted_sum([sigma, signal], [noise, self._first_image]).to(x)


@dataclass(frozen=True)
class Checked:
    """The host's model during a trial."""

    model: Any
    trials: Trials

    def __call__(self, x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor:
        return self._count(self.model(x, sigma, **extra_args), x, sigma)

    def split(
        self, x: Tensor, sigma: Tensor, guided: bool, **extra_args: Any
    ) -> tuple[Tensor, Tensor | None]:
        denoised, added = self.model.split(x, sigma, guided, **extra_args)
        self.trials.skipped_passes += not guided
        return self._count(denoised, x, sigma), added

    def _count(self, denoised: Tensor, x: Tensor, sigma: Tensor) -> Tensor:
        if denoised.shape != x.shape:
            raise CalibrationError(
                f"The model returned shape {tuple(denoised.shape)} for a latent of shape "
                f"{tuple(x.shape)}. It must return the denoised latent."
            )
        if not torch.isfinite(denoised).all():
            raise CalibrationError(
                f"The model returned NaN or infinity at sigma {float(sigma[0]):g}. Check that it "
                "renders with euler, and try a higher precision or lower guidance."
            )
        self.trials.calls += 1
        self.trials.after_call(self.trials.calls)
        return denoised
