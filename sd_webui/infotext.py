"""Records in the infotext what shaped the image, and says when the schedule type did not."""

from __future__ import annotations

import inspect
from typing import Any

from . import host, names, settings
from .choice import chose_optimized
from .samplers import got_our_sigmas

CALIBRATION = "Calibration"
HIRES_CALIBRATION = "Hires calibration"


def describe_pass(params: Any) -> None:
    """The host calls this before each model call, whichever sampler runs."""
    denoiser = params.denoiser
    if denoiser is None or denoiser.step > 0:
        return
    p, sampler = denoiser.p, denoiser.sampler
    label = sampler.config.name
    if not p.is_hr_pass:
        _forget_last_image(p, label)
    # DPM fast and DPM adaptive are handed our sigmas, and take only the limits.
    scheduled = got_our_sigmas(sampler) and _takes_sigmas(sampler.func)
    for name in _settings_in_use(label, scheduled):
        p.extra_generation_params[settings.FIELDS[name].infotext] = settings.value(name)
    if chose_optimized(p) and not scheduled:
        host.note(p, _why_ignored(p, label))


def record_calibration(p: Any, outcome: str) -> None:
    p.extra_generation_params[HIRES_CALIBRATION if p.is_hr_pass else CALIBRATION] = outcome


def _forget_last_image(p: Any, label: str) -> None:
    """The cells of an X/Y/Z plot share one set of keys."""
    keys = [field.infotext for field in settings.FIELDS.values()] + [HIRES_CALIBRATION]
    for key in keys if label == names.CALIBRATED else [*keys, CALIBRATION]:
        p.extra_generation_params.pop(key, None)


def _takes_sigmas(function: Any) -> bool:
    return not {"sigmas", "sigma_sched"}.isdisjoint(inspect.signature(function).parameters)


def _settings_in_use(label: str, scheduled: bool) -> list[str]:
    used = ["preset"] if scheduled else []
    if scheduled and settings.value("preset") == settings.CUSTOM:
        used += settings.OPTIONS
    if label in (names.UNIPC, names.DPMPP):
        used.append("sampler_order")
    if label == names.CALIBRATED:
        used.append("effort")
    return used


def _why_ignored(p: Any, label: str) -> str:
    if p.sampler_noise_scheduler_override:
        return f"A script supplied its own sigmas, so {names.SCHEDULER_LABEL} had no effect."
    return (
        f"{label} ignores the schedule type, so {names.SCHEDULER_LABEL} had no effect. "
        f"Choose the sampler {names.UNIPC} or {names.DPMPP}."
    )
