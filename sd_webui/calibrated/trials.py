"""Makes one ordinary run for a calibration, and leaves no trace of it in the user's own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from modules import shared
from torch import Tensor

from ...sigmas.hosting import RandomState, Run, Trial, free_solver, restoring
from ...sigmas.noise.noise_schedule import signal_level
from ...sigmas.solvers.loop import weighted_sum
from ..describing.stretch import Stretch
from ..unseen import no_preview, unseen_run
from .announcing import announced
from .guidance import SplitDenoiser


def run_trial(stretch: Stretch, run: Run, trial: Trial) -> None:
    counted = _Counted(stretch.denoiser, iter(_users_steps(stretch, run, trial.calls[:-1])))
    with (
        unseen_run(stretch.denoiser),
        _own_randomness(trial.seed, stretch.x.device),
        announced(trial.calls, float(stretch.sigmas[0])),
    ):
        trial.loop(SplitDenoiser(counted), _start(stretch, run, trial), stretch.extra_args)


def _start(stretch: Stretch, run: Run, trial: Trial) -> Tensor:
    x, image, first = stretch.x, stretch.denoiser.init_latent, float(trial.sigmas[0])
    if stretch.first_step:
        return x.clone()
    generator = torch.Generator("cpu").manual_seed(trial.seed)
    noise = torch.randn(x.shape, generator=generator, device="cpu").to(x.device)
    signal = float(signal_level(first, run.schedule.flow))
    terms = [noise] if image is None else [noise, image.to(noise)]
    return weighted_sum([first, signal], terms).to(x.dtype)


def _users_steps(stretch: Stretch, run: Run, calls: Tensor) -> list[int]:
    """Returns the step of the user's run that each call stands for.

    A long run takes the step in which the free pair passes that sigma. Both then edit the
    prompt at one noise level, and the check compares like with like.
    """
    if len(calls) == len(stretch.steps):
        return list(stretch.steps)
    later = free_solver(run).calls[1:-1].tolist()
    return [stretch.first_step + sum(call <= sigma for sigma in later) for call in calls.tolist()]


@dataclass(frozen=True)
class _Counted:
    """Sets the counters that prompt edits and extensions go by, and shows no preview."""

    denoiser: Any
    steps: Iterator[int]

    @property
    def p(self) -> Any:
        return self.denoiser.p

    def __call__(self, x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor:
        self.denoiser.step = step = next(self.steps)
        # A sampler reports a step after its call, so this count is always one behind.
        shared.state.sampling_step = max(step - 1, 0)
        with no_preview():
            return self.denoiser(x, sigma, **extra_args)


@contextmanager
def _own_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Under a mask Forge draws noise in every call, from the generators that the seed has set."""
    with restoring(RandomState(device)):
        torch.default_generator.manual_seed(seed)
        backend = getattr(torch, device.type, None)
        if backend is not None and hasattr(backend, "get_rng_state"):
            backend.manual_seed(seed)
        yield
