"""Finds a WebUI's loaded model, and all that changes it."""

from __future__ import annotations

import sys
from typing import Any

import torch
from modules import processing, shared

# Forge Neo leaves each run's sigmas under this name, for patches to find their step in.
ANNOUNCED_SIGMAS = "sampling_sigmas"
_INTERFACE_PACKAGES = ("modules", "gradio")
_NETWORK_PACKAGES = ("backend", "ldm", "ldm_patched", "sgm")


def patcher() -> Any:
    """Returns Forge's model patcher. AUTOMATIC1111 has none: extensions hook its network."""
    return getattr(getattr(shared.sd_model, "forge_objects", None), "unet", None)


def network() -> torch.nn.Module | None:
    """Returns the network, or None if it is compiled and hooks would have it compiled again."""
    wrapper = getattr(patcher() or shared.sd_model, "model", None)
    found = getattr(wrapper, "diffusion_model", None)
    compiled = hasattr(found, "_orig_mod") or hasattr(wrapper, "_orig_apply_model")
    return None if compiled else found


def prediction(denoiser: Any) -> str:
    """Names what the model predicts. A config file beside the checkpoint can turn eps into v."""
    predictor = getattr(denoiser.inner_model, "predictor", None)
    return getattr(predictor, "prediction_type", type(denoiser.inner_model).__name__)


def network_tags(p: Any) -> list[tuple[str, Any]]:
    """Returns the `<lora:...>` and `<hypernet:...>` tags of this pass, each with its kind."""
    named = p.hr_extra_network_data if p.is_hr_pass else p.extra_network_data
    return [(kind, tag) for kind, tags in (named or {}).items() for tag in tags or ()]


def loaded_loras() -> list[Any]:
    return list(getattr(sys.modules.get("networks"), "loaded_networks", ()))


def controls() -> list[Any]:
    found, control = [], getattr(patcher(), "controlnet_linked_list", None)
    while control is not None:
        found.append(control)
        control = control.previous_controlnet
    return found


def options_of(patcher: Any) -> dict[str, Any]:
    inner = dict(patcher.model_options.get("transformer_options", {}))
    inner.pop(ANNOUNCED_SIGMAS, None)
    return {**patcher.model_options, "transformer_options": inner}


def patches() -> dict[str, Any]:
    """Returns the model's patches, by the name of the place that holds them."""
    if (held := patcher()) is None:
        return {}
    options = options_of(held)
    found = {**options.pop("transformer_options"), **options, "objects": held.object_patches}
    return {name: v for name, v in found.items() if not isinstance(v, dict | list) or v}


def backend_setting(name: str) -> Any:
    """Forge Neo passes some of a run's inputs to the network through a global."""
    return getattr(getattr(sys.modules.get("backend.args"), "dynamic_args", None), name, None)


def has_given_image() -> bool:
    """Tells whether the network gets a latent beside x."""
    references = backend_setting("ref_latents") or [None]
    joined = getattr(patcher(), "extra_concat_condition", None)
    return any(x is not None for x in (references[0], backend_setting("concat_latent"), joined))


def is_the_hosts(value: object) -> bool:
    """Patches often hold the job, the model or a VAE, which are not their own state."""
    kind, package = type(value), str(type(value).__module__).partition(".")[0]
    return (
        isinstance(value, processing.StableDiffusionProcessing | type(shared.sd_model))
        or (value is not None and kind is type(patcher()))
        or package in _INTERFACE_PACKAGES
        or (package in _NETWORK_PACKAGES and isinstance(value, torch.nn.Module))
        or any(base.__name__ == "ModelPatcher" for base in kind.__mro__)
    )
