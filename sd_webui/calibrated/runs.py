"""Describes a stretch to the core."""

from __future__ import annotations

from modules import shared

from ...sigmas.hosting import Run, is_out_of_memory
from .. import host, names, settings
from ..samplers import schedule_type
from . import format_1, guidance, identity, model
from .obstacles import setting_obstacle, sigma_min_is_set
from .stretch import Stretch


def describe(stretch: Stretch) -> tuple[identity.Description, Run]:
    try:
        about, obstacle = identity.describe(stretch), setting_obstacle(stretch)
        blind = "reference or start image" in about.parts
        released = None if blind else format_1.model_fingerprint(stretch.denoiser)
    except Exception as error:  # an extension's patch may hold anything
        if is_out_of_memory(error):
            raise
        about, released = identity.Description(""), None
        obstacle = f"the model or a patch could not be read ({type(error).__name__}: {error})"
    return about, _run(stretch, about, released, obstacle)


def _run(
    stretch: Stretch, about: identity.Description, released: str | None, obstacle: str | None
) -> Run:
    denoiser, scales = stretch.denoiser, identity.guidance(stretch)
    typed = schedule_type(denoiser.sampler) == names.TYPED_SCHEDULER
    return Run(
        settings.cache(),
        host.noise_schedule(denoiser.inner_model),
        stretch.sigmas,
        tuple(stretch.x.shape),
        about.identity,
        scales,
        tell=lambda message, is_warning: host.log(message),
        progress=_show_progress,
        content=lambda: identity.content(stretch, about),
        strongest_guidance=scales.get("cfg"),
        released_model=released,
        mask=None if denoiser.mask is None else denoiser.nmask.float(),
        windows=about.windows,
        continues=stretch.first_step > 0,
        can_split=guidance.can_split(stretch),
        passes=guidance.passes(stretch),
        network=model.network(),
        obstacle=obstacle,
        keeps_sigmas=sigma_min_is_set() or typed,
        effort=settings.effort(),
    )


def _show_progress(done: int, total: int, status: str) -> None:
    shared.state.textinfo = status
