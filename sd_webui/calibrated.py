"""The sampler "Calibrated": calibrates on first use, and reads the cache from then on."""

from __future__ import annotations

import hashlib
from typing import Any

from modules import shared
from torch import Tensor

from ..sigmas import Calibration, sample_unipc
from ..sigmas.calibration.store import (
    Setting,
    calibrate_and_store,
    find_calibration,
    sigmas_obstacle,
    uncalibrated_sigmas,
)
from ..sigmas.noise_schedule import signal_level
from ..sigmas.sampling import Callback, weighted_sum
from . import host, identity, infotext, names, settings
from .obstacles import run_obstacle, sigma_min_is_set
from .samplers import got_our_sigmas
from .trial_calls import trial_model


def sample_calibrated(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: dict[str, Any],
    callback: Callback | None = None,
    disable: bool | None = None,
) -> Tensor:
    """Takes the start and the count from `sigmas`, and no more."""
    if len(sigmas) < 2:
        return x
    schedule = host.noise_schedule(model.inner_model)
    # Stands if the run is interrupted, or falls back.
    infotext.record_calibration(model.p, "none")
    if obstacle := sigmas_obstacle(sigmas, schedule.flow) or run_obstacle(model, extra_args):
        host.note(model.p, f"Not calibrated, because {obstacle}. Used {names.UNIPC}.")
        # Our own sigmas follow the user's preset, and any sigmas the user's sigma min.
        if not (got_our_sigmas(model.sampler) or sigma_min_is_set()):
            sigmas = uncalibrated_sigmas(schedule, sigmas)
        return sample_unipc(model, x, sigmas, extra_args, callback, disable, flow=schedule.flow)

    setting = Setting(
        identity.model_fingerprint(model),
        schedule,
        identity.guidance(model, extra_args["cond_scale"]),
        tuple(x.shape[1:]),
        len(sigmas) - 1,
        float(sigmas[0]),
        settings.effort(),
    )
    found = find_calibration(settings.cache(), setting)
    calibration = found or _calibrate(model, x, setting, extra_args)
    infotext.record_calibration(model.p, _checksum(calibration))
    return calibration.sample(model, x, calibration.sigmas, extra_args, callback, disable)


def _checksum(calibration: Calibration) -> str:
    """Of the solver itself: two machines can hold different calibrations for one setting."""
    steps = [(step.sigma, step.weights) for step in calibration.plan]
    return hashlib.sha256(repr((calibration.input_scale, steps)).encode()).hexdigest()[:8]


def _calibrate(model: Any, x: Tensor, setting: Setting, extra_args: dict[str, Any]) -> Calibration:
    title = "Calibrating once for this model and setting"
    host.log(f"{title}: at most {setting.budget} model evaluations.")

    def start_latents(noise: Tensor) -> Tensor:
        first = setting.first_sigma
        image = 0 * noise if model.init_latent is None else model.init_latent[:1].to(noise)
        signal = float(signal_level(first, setting.schedule.flow))
        return weighted_sum([first, signal], [noise, image]).to(x.dtype)

    def progress(done: int, total: int) -> None:
        shared.state.textinfo = f"{title}: {done} of at most {total} evaluations"

    # The denoiser itself raises when the user presses Interrupt or Skip.
    with trial_model(model, x, extra_args) as trial:
        progress(0, setting.budget)
        calibration = calibrate_and_store(
            settings.cache(),
            setting,
            [trial],
            start_latents,
            device=x.device,
            batch_size=len(x),
            progress=progress,
        )
    host.note(model.p, str(calibration.report))
    return calibration
