"""Records in the infotext what shaped the image, and says when the schedule type did not."""

from __future__ import annotations

import inspect
from typing import Any

from ..sigmas.hosting import LEARN, SpeedUpOptions
from . import host, names, settings
from .samplers import schedule_type

CALIBRATION = "Calibration"
HIRES_CALIBRATION = "Hires calibration"
SPEED, CALLS, MAX_ERROR = "Speed Up", "Speed Up calls", "Speed Up max error"
RESULT, HIRES_RESULT = "Speed Up result", "Hires Speed Up result"
_NOT_CALIBRATED = "none"


def describe_pass(params: Any) -> None:
    """The host calls this before each model call, whichever sampler runs."""
    denoiser = params.denoiser
    if denoiser is None or denoiser.step > 0:
        return
    p, sampler = denoiser.p, denoiser.sampler
    label = sampler.config.name
    scheduled = schedule_type(sampler)
    # DPM fast and DPM adaptive are handed our sigmas, and take only the limits.
    if scheduled and not _takes_sigmas(sampler.func):
        scheduled = None
    keys = host.users_job(p).extra_generation_params
    for name in _settings_in_use(label, scheduled):
        keys[settings.FIELDS[name].infotext] = settings.value(name)
    if (chosen := _chosen_label(p)) and not scheduled:
        host.note(p, _why_ignored(p, label, chosen))


def start_calibrated_pass(p: Any) -> None:
    """What this writes stands if the pass is interrupted, or falls back."""
    if host.users_job(p) is p:
        p.extra_generation_params[_checksum_key(p)] = _NOT_CALIBRATED


def record_calibration(p: Any, checksum: str) -> None:
    if host.users_job(p) is p:
        keys = p.extra_generation_params
        before = keys.get(_checksum_key(p), _NOT_CALIBRATED)
        keys[_checksum_key(p)] = checksum if before == _NOT_CALIBRATED else f"{before} {checksum}"


def record_options(p: Any, options: SpeedUpOptions) -> None:
    keys = host.users_job(p).extra_generation_params
    keys[SPEED] = options.speed
    if options.calls and options.speed != LEARN:
        keys[CALLS] = options.calls
    if options.limit and options.speed != LEARN:
        keys[MAX_ERROR] = options.limit


def forget_last_batch(p: Any) -> None:
    """The images of a job, and the cells of an X/Y/Z plot, share one set of keys."""
    if host.users_job(p) is p:
        keys = [field.infotext for field in settings.FIELDS.values()]
        keys += [CALIBRATION, HIRES_CALIBRATION, SPEED, CALLS, MAX_ERROR, RESULT, HIRES_RESULT]
        for key in keys:
            p.extra_generation_params.pop(key, None)


def remember_schedule_type(p: Any) -> None:
    """Notes the user's choice before reForge replaces it, as it does for some samplers."""
    p.optimized_sigmas_choice = p.scheduler


def _chosen_label(p: Any) -> str | None:
    """Returns the label of our schedule type that the user chose for this pass, if any."""
    # Jobs that other extensions start may run without scripts.
    chosen = p.hr_scheduler if p.is_hr_pass else getattr(p, "optimized_sigmas_choice", p.scheduler)
    labels = names.SCHEDULER_LABELS
    return chosen if chosen in labels.values() else labels.get(chosen)


def _checksum_key(p: Any) -> str:
    return HIRES_CALIBRATION if p.is_hr_pass else CALIBRATION


def _takes_sigmas(function: Any) -> bool:
    return not {"sigmas", "sigma_sched"}.isdisjoint(inspect.signature(function).parameters)


def _settings_in_use(label: str, scheduled: str | None) -> list[str]:
    used = ["typed_sigmas"] if scheduled == names.TYPED_SCHEDULER else []
    if scheduled == names.SCHEDULER:
        used.append("preset")
        used += settings.OPTIONS if settings.value("preset") == settings.CUSTOM else ()
    if label in (names.UNIPC, names.DPMPP):
        used.append("sampler_order")
    if label == names.CALIBRATED:
        used.append("effort")
    return used


def _why_ignored(p: Any, label: str, chosen: str) -> str:
    if p.sampler_noise_scheduler_override:
        return f"A script supplied its own sigmas, so {chosen} had no effect."
    return (
        f"{label} ignores the schedule type, so {chosen} had no effect. "
        f"Choose the sampler {names.ROBUST}, {names.UNIPC} or {names.DPMPP}."
    )
