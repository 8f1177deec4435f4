"""The shift that ComfyUI's own nodes give a model for an image or video of some size."""

from __future__ import annotations

import math
from importlib import import_module
from typing import Any

from ..sigmas import NoiseSchedule
from ..sigmas.noise.spacing import shift_of
from . import host, status

_FLUX = "nodes_model_advanced", "ModelSamplingFlux"
_FLUX2 = "nodes_flux", "Flux2Scheduler"
_LTXV = "nodes_lt", "LTXVScheduler"
# The module and node that take a size, by the name of the model's configuration.
_SIZE_NODES = {
    "Flux": _FLUX,
    "FluxInpaint": _FLUX,
    "Flux2": _FLUX2,
    "Lens": _FLUX2,
    "LTXV": _LTXV,
    "LTXAV": _LTXV,
    "Ideogram4": ("nodes_ideogram4", "Ideogram4Scheduler"),
}
# With fewer steps, a scheduler's middle sigma is one of its ends.
_FEWEST_STEPS = 4


def noise_schedule_for(patcher: Any, latent: dict[str, Any] | None, steps: int) -> NoiseSchedule:
    own = host.noise_schedule(host.sampling_of(patcher))
    if latent is None:
        return own
    known = _SIZE_NODES.get(type(patcher.model.model_config).__name__)
    if known is None or not own.flow:
        status.tell(
            "This model's shift does not depend on the size, so `latent` has no effect.", True
        )
        return own
    samples = host.fitted_samples(patcher, latent)
    pixels = patcher.get_model_object("latent_format").spacial_downscale_ratio
    height, width = (side * pixels for side in samples.shape[-2:])
    result = _run(
        *known,
        model=patcher,
        latent={"samples": samples},
        width=width,
        height=height,
        steps=max(steps, _FEWEST_STEPS),
    )
    if known is _FLUX:
        return host.noise_schedule(host.sampling_of(result))
    shift = shift_of(result)
    if not math.isfinite(shift) or shift > 1000:
        raise ValueError(
            f"{known[1]} gives no usable shift for {width} by {height} pixels. Unlink `latent`, "
            "and set the shift on the model."
        )
    return NoiseSchedule.named("flux", shift=shift)


def _run(module: str, name: str, **offered: Any) -> Any:
    """A host node's first output, from the inputs that it takes, with its defaults for the rest."""
    node = getattr(import_module(f"comfy_extras.{module}"), name)
    declared = node.INPUT_TYPES()
    arguments = {
        key: offered[key] if key in offered else options[1]["default"]
        for key, options in (declared["required"] | declared.get("optional", {})).items()
    }
    return getattr(node(), node.FUNCTION)(**arguments)[0]
