"""Describes a stretch to the core. Calibrated and Speed Up each add what is theirs."""

from __future__ import annotations

from collections.abc import Callable

from modules import sd_samplers_common, shared

from ...sigmas.hosting import Guidance, Host, Latent, Run, RunOptions, Window
from .. import host, image_plans, settings
from . import model
from .identity import identity_of
from .stretch import Stretch


def describe(stretch: Stretch, options: RunOptions, tell: Callable[[str, bool], object]) -> Run:
    denoiser, scales = stretch.denoiser, stretch.guidance_scales
    field = image_plans.SPEED_UP if options.sampler else image_plans.CALIBRATION
    return Run(
        host=Host(
            cache=settings.cache(),
            tell=tell,
            progress=_show_progress,
            poll=_stop_if_interrupted,
            image_plans=image_plans.of_pass(stretch.p, field, stretch.first_step),
        ),
        identify=lambda: identity_of(stretch),
        schedule=host.noise_schedule(denoiser.inner_model),
        sigmas=stretch.sigmas.clone(),
        latent=Latent(
            shape=tuple(stretch.x.shape),
            mask=None if denoiser.mask is None else denoiser.nmask.float(),
            continues=stretch.first_step > 0,
            is_renoised=denoiser.mask is not None and model.patcher() is not None,
        ),
        guidance=Guidance(scales=scales, strongest=scales.get("cfg")),
        options=options,
        windows=_control_windows(),
        # To a watcher of one network, the switch to another looks like a step cache.
        network=model.network() if len(stretch.checkpoint_files) == 1 else None,
    )


def _control_windows() -> list[Window]:
    ranges = (control.timestep_range for control in model.controls())
    return [(float(high), float(low)) for high, low in filter(None, ranges)]


def _stop_if_interrupted() -> None:
    if shared.state.interrupted or shared.state.skipped:
        raise sd_samplers_common.InterruptedException


def _show_progress(done: int, total: int, status: str) -> None:
    shared.state.textinfo = status
