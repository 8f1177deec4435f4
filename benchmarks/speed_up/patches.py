"""Guidance patches, each as a function from a ComfyUI model to a patched copy."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from torch import Tensor

from tools.comfy.in_process import comfy


def _node(module: str, name: str, *inputs: float) -> Callable[[Any], Any]:
    def patched(model: Any) -> Any:
        comfy()
        node = getattr(import_module(f"comfy_extras.nodes_{module}"), name)()
        return (node.execute if hasattr(node, "execute") else node.patch)(model, *inputs)[0]

    return patched


def _for_a_while(
    change: Callable[[dict[str, Any]], Tensor], first: float, last: float, model: Any
) -> Any:
    """Changes the guided prediction between these shares of the noise schedule."""
    high, low = map(model.get_model_object("model_sampling").percent_to_sigma, (first, last))
    patched = model.clone()
    patched.set_model_sampler_post_cfg_function(
        lambda call: change(call) if low < call["sigma"][0] <= high else call["denoised"]
    )
    return patched


def _doubled_guidance(call: dict[str, Any]) -> Tensor:
    return 2 * call["denoised"] - call["uncond_denoised"]


def _pinned(call: dict[str, Any]) -> Tensor:
    pinned = call["denoised"].clone()
    pinned[..., : pinned.shape[-1] // 3] = 0.5
    return pinned


PATCHES: dict[str, Callable[[Any], Any]] = {
    "RescaleCFG": _node("model_advanced", "RescaleCFG", 0.7),
    "CFGZeroStar": _node("cfg", "CFGZeroStar"),
    "CFGNorm": _node("cfg", "CFGNorm", 1.0),
    "APG, momentum -0.5": _node("apg", "APG", 1.0, 5.0, -0.5),
    "APG, momentum 0.5": _node("apg", "APG", 1.0, 5.0, 0.5),
    "twice the cfg for a while": partial(_for_a_while, _doubled_guidance, 0.3, 0.6),
    "a region pinned at first": partial(_for_a_while, _pinned, 0.0, 0.3),
}
