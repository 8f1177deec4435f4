"""Describes a run to the core, from inside its sampler function."""

from __future__ import annotations

import functools
import logging
import math
from typing import Any

import comfy.model_management
import comfy.utils
from torch import Tensor

from ...sigmas.hosting import Identity, Run, is_out_of_memory
from .. import host, identity
from ..samplers import strongest_guidance
from .negative_pass import is_plain_guidance
from .render import PassCounter, Render, parts_of

log = logging.getLogger(__name__)


def describe_run(
    model: Any, x: Tensor, sigmas: Tensor, extra_args: dict[str, Any], render: Render | None
) -> Run:
    """`render` is None if this is not the whole of a run that passed through our wrapper."""
    guider, options = model.inner_model, extra_args.get("model_options", {})
    about, unreadable = _identify(guider, render)
    mask, parts = extra_args.get("denoise_mask"), parts_of(render.latent) if render else []
    plain = is_plain_guidance(guider, options)
    guided = plain and not math.isclose(guider.cfg, 1.0)
    network = getattr(guider.model_patcher.model, "diffusion_model", None)
    bar = functools.cache(comfy.utils.ProgressBar)

    def progress(done: int, total: int, status: str) -> None:
        comfy.model_management.throw_exception_if_processing_interrupted()
        bar(total).update_absolute(done, total)
        host.show(status)

    def content() -> str:
        guiders = render.guiders if render else [guider]
        return "".join(identity.content(each, *parts, mask) for each in guiders)

    return Run(
        host.cache(),
        host.noise_schedule(host.sampling_in_run(model)),
        sigmas,
        tuple(x.shape),
        Identity(about.name, about.parts, about.strengths),
        about.guidance,
        tell=lambda text, warning: host.tell(text, logging.WARNING if warning else logging.INFO),
        progress=progress,
        content=content,
        strongest_guidance=strongest_guidance(guider),
        released_model=about.released,
        mask=mask,
        parts=[tuple(part.shape[1:]) for part in parts] if len(parts) > 1 else (),
        windows=about.windows,
        continues=not (render.adds_noise if render else getattr(model, "noise", x).any()),
        can_split=guided,
        passes=1 + guided if plain else 0,
        network=PassCounter() if about.compiled else network,
        obstacle=unreadable or _named_cache(options),
        host_errors=(comfy.model_management.InterruptProcessingException,),
    )


def _identify(guider: Any, render: Render | None) -> tuple[identity.Description, str | None]:
    """Another pack's patch can hold anything, and that must not cost the user the render."""
    try:
        return identity.describe(guider, render.options if render else None), None
    except Exception as error:
        if is_out_of_memory(error):
            raise
        log.debug("Optimized Sigmas: the model could not be read.", exc_info=error)
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        return identity.Description(""), f"the model or a patch could not be read ({cause})"


def _named_cache(options: dict[str, Any]) -> str | None:
    """The core notices a step cache of any name, but only after spending a few calls on it."""
    for name in options.get("transformer_options", {}):
        if "cache" in name.lower():
            return f"the patch {name} reuses results between model calls"
    return None
