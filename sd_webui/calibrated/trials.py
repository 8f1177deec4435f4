"""Makes one ordinary run for a calibration, and leaves no trace of it in the user's own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from modules import script_callbacks, shared
from torch import Tensor

from ...sigmas.hosting import Run, Trial, signal_level, uncalibrated_solver, weighted_sum
from .. import host
from . import model
from .announcing import announced
from .guidance import SplitDenoiser
from .rewind import Snapshot
from .stretch import Stretch

_PREVIEW = ("current_latent", "current_image", "current_image_sampling_step")
_STEP_CALLBACKS = ("callbacks_cfg_denoiser", "callbacks_cfg_denoised", "callbacks_cfg_after_cfg")


def run_trial(stretch: Stretch, run: Run, trial: Trial) -> None:
    """The denoiser itself raises when the user presses Interrupt or Skip."""
    denoiser, state = stretch.denoiser, shared.state
    snapshot = Snapshot(_stateful_parts(), model.is_the_hosts)
    counted = _Counted(denoiser, iter(_users_steps(stretch, run, trial.calls[:-1])))
    try:
        with (
            _kept(state, "sampling_step", *_PREVIEW),
            _kept(denoiser, "step", "padded_cond_uncond", "padded_cond_uncond_v0"),
            # After Interrupt the host returns this, which must not be a trial's image.
            _kept(denoiser.sampler, "last_latent"),
            _own_randomness(trial.seed, stretch.x.device),
            announced(trial.calls, float(stretch.sigmas[0])),
        ):
            trial.loop(SplitDenoiser(counted), _start(stretch, trial), stretch.extra_args)
    finally:
        snapshot.restore()


def _stateful_parts() -> list[object]:
    # The hosts wrap each callback in a record, and the walk stops at their classes.
    listed = (script_callbacks.callback_map.get(name, ()) for name in _STEP_CALLBACKS)
    return [model.patches(), *(entry.callback for entries in listed for entry in entries)]


def _start(stretch: Stretch, trial: Trial) -> Tensor:
    x, image, first = stretch.x, stretch.denoiser.init_latent, float(trial.sigmas[0])
    if stretch.first_step:
        return x.clone()
    generator = torch.Generator("cpu").manual_seed(trial.seed)
    noise = torch.randn(x.shape, generator=generator, device="cpu").to(x.device)
    signal = float(signal_level(first, host.is_flow(stretch.denoiser.inner_model)))
    terms = [noise] if image is None else [noise, image.to(noise)]
    return weighted_sum([first, signal], terms).to(x.dtype)


def _users_steps(stretch: Stretch, run: Run, calls: Tensor) -> list[int]:
    """The step of the user's run that each call stands for.

    A long run takes the step in which the uncalibrated pair passes that sigma. Both then edit the
    prompt at one noise level, and the check compares like with like.
    """
    if len(calls) == len(stretch.steps):
        return list(stretch.steps)
    keeps = run.continues or run.keeps_sigmas
    pair = uncalibrated_solver(run.schedule, run.falling_sigmas, None, run.needed_windows, keeps)
    later = pair.calls[1:-1].tolist()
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
        with _kept(shared.state, *_PREVIEW):
            return self.denoiser(x, sigma, **extra_args)


@contextmanager
def _kept(owner: object, *names: str) -> Iterator[None]:
    before = {name: getattr(owner, name) for name in names if hasattr(owner, name)}
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)


@contextmanager
def _own_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Under a mask Forge draws noise in every call, from the generators that the seed has set."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        backend = getattr(torch, device.type, None)
        if backend is None or not hasattr(backend, "get_rng_state"):
            yield
            return
        state = backend.get_rng_state()
        backend.manual_seed(seed)
        try:
            yield
        finally:
            backend.set_rng_state(state)
