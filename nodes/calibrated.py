"""Calibrating and sampling inside a ComfyUI run, where the model and its prompts are prepared."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import comfy.model_management
import comfy.samplers
import comfy.utils
import torch
from torch import Tensor

from ..sigmas import Calibration
from ..sigmas.calibration.store import (
    Setting,
    calibrate_and_store,
    differences,
    find_calibration,
    sigmas_obstacle,
    uncalibrated_sigmas,
)
from ..sigmas.sampling import Callback, Model
from . import host, identity
from .samplers import sample_optimized

log = logging.getLogger(__name__)


def setting_of(model: Any, x: Tensor, sigmas: Tensor, effort: str = "default") -> Setting:
    guider = model.inner_model
    return Setting(
        identity.model_fingerprint(guider),
        host.noise_schedule(host.sampling_in_run(model)),
        identity.guidance(guider),
        tuple(x.shape[1:]),
        len(sigmas) - 1,
        float(sigmas[0]),
        effort,
    )


def run_obstacle(model: Any, extra_args: dict[str, Any]) -> str | None:
    """Why no calibration is sound for this run, if none is."""
    options = extra_args.get("model_options", {})
    if extra_args.get("denoise_mask") is not None:
        return "the latent has a mask"
    if not model.noise.any():
        return "the run adds no noise, so it continues another"
    if "context_handler" in options:
        return "context windows depend on the step number"
    for name in options.get("transformer_options", {}):
        if "cache" in name.lower():
            return f"the patch {name} reuses results between model calls"
    return None


def obtain_calibration(
    model: Any,
    x: Tensor,
    setting: Setting,
    extra_args: dict[str, Any],
    prompts: Sequence[Model],
) -> Calibration:
    cache = host.cache()
    found = find_calibration(cache, setting)
    if found is not None:
        return found
    host.tell(f"Calibrating for {setting.steps} steps, once: at most {setting.budget} evaluations.")
    bar = comfy.utils.ProgressBar(setting.budget)
    sampling = host.sampling_in_run(model)
    first = torch.tensor(setting.first_sigma)
    at_top = comfy.samplers.Sampler().max_denoise(model.inner_model, [first])

    def start_latents(noise: Tensor) -> Tensor:
        image = model.latent_image[:1].cpu().expand_as(noise)
        return sampling.noise_scaling(first, noise, image, at_top).to(x.dtype)

    def progress(done: int, total: int) -> None:
        comfy.model_management.throw_exception_if_processing_interrupted()
        bar.update_absolute(done, total)

    calibration = calibrate_and_store(
        cache,
        setting,
        prompts,
        start_latents,
        device=x.device,
        batch_size=len(x),
        extra_args=extra_args,
        progress=progress,
    )
    log.info("Optimized Sigmas: %s", calibration.report)
    host.show(calibration.report.verdict)
    return calibration


def _announce_sigmas(extra_args: dict[str, Any], sigmas: Tensor) -> None:
    """Patches look up the current step in this list, so it must hold the calls that we make."""
    extra_args["model_options"].setdefault("transformer_options", {})["sample_sigmas"] = sigmas


def _run(
    calibration: Calibration, model: Any, x: Tensor, extra_args: dict[str, Any], *rest: Any
) -> Tensor:
    _announce_sigmas(extra_args, x.new_tensor([*(step.sigma for step in calibration.plan), 0.0]))
    return calibration.sample(model, x, calibration.sigmas, extra_args, *rest)


def _fall_back(
    reason: str, model: Any, x: Tensor, sigmas: Tensor, extra_args: dict[str, Any], *rest: Any
) -> Tensor:
    host.tell(f"Not calibrated, because {reason}. Using optimized_unipc.", logging.WARNING)
    # A run that continues another must keep the sigmas that the two were split from.
    if model.noise.any():
        schedule = host.noise_schedule(host.sampling_in_run(model))
        model.sigmas = sigmas = uncalibrated_sigmas(schedule, sigmas).to(sigmas)
        _announce_sigmas(extra_args, sigmas)
    return sample_optimized(model, x, sigmas, extra_args, *rest)


def sample_calibrated(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: dict[str, Any],
    callback: Callback | None = None,
    disable: bool | None = None,
) -> Tensor:
    """The dropdown's `calibrated`. It takes the start and the count from `sigmas`, and no more."""
    flow = host.is_flow(host.sampling_in_run(model))
    obstacle = sigmas_obstacle(sigmas, flow) or run_obstacle(model, extra_args)
    if obstacle:
        return _fall_back(obstacle, model, x, sigmas, extra_args, callback, disable)
    calibration = obtain_calibration(model, x, setting_of(model, x, sigmas), extra_args, [model])
    return _run(calibration, model, x, extra_args, callback, disable)


def _sample_given(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: dict[str, Any],
    callback: Callback | None = None,
    disable: bool | None = None,
    *,
    calibration: Calibration,
) -> Tensor:
    calibration.check_sigmas(sigmas)
    setting = setting_of(model, x, sigmas)
    calibration.check_schedule(setting.schedule)
    if obstacle := run_obstacle(model, extra_args):
        return _fall_back(obstacle, model, x, sigmas, extra_args, callback, disable)
    if changed := differences(calibration, setting):
        message = f"This calibration was fitted for a different {', '.join(changed)}."
        host.tell(f"{message} It will run, but calibrating again may do better.", logging.WARNING)
    return _run(calibration, model, x, extra_args, callback, disable)


def as_sampler(calibration: Calibration) -> Any:
    return comfy.samplers.KSAMPLER(_sample_given, {"calibration": calibration})


def calibration_of(sampler: Any) -> Calibration | None:
    held = getattr(sampler, "extra_options", {}).get("calibration")
    return held if isinstance(held, Calibration) else None
