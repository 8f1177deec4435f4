"""When a run may leave out the negative prompt's pass, and how."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import comfy.samplers
from torch import Tensor

from .identity import is_neutral

# Each of these may read the negative prompt's prediction.
_GUIDANCE_OPTIONS = (
    "sampler_cfg_function",
    "sampler_pre_cfg_function",
    "sampler_post_cfg_function",
    "sampler_calc_cond_batch_function",
    "disable_cfg1_optimization",
    "denoise_mask_function",
    "context_handler",
)
_GUIDANCE_WRAPPERS = ("predict_noise", "calc_cond_batch")


def is_plain_guidance(guider: Any, options: dict[str, Any]) -> bool:
    wrappers = options.get("transformer_options", {}).get("wrappers", {})
    keys = [key for kind in _GUIDANCE_WRAPPERS for key in wrappers.get(kind, {})]
    return (
        getattr(guider.predict_noise, "__func__", None) is comfy.samplers.CFGGuider.predict_noise
        and not any(options.get(name) for name in _GUIDANCE_OPTIONS)
        and all(map(is_neutral, keys))
    )


@dataclass(frozen=True)
class SplitGuider:
    """The model of a run under the stock guider, as the core's `SplitModel`."""

    model: Any

    def __call__(self, x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor:
        return self.model(x, sigma, **extra_args)

    def split(
        self, x: Tensor, sigma: Tensor, guided: bool, **extra_args: Any
    ) -> tuple[Tensor, Tensor | None]:
        added: list[Tensor] = []

        def keep_guidance(found: dict[str, Any]) -> Tensor:
            added.append(found["denoised"] - found["cond_denoised"])
            return found["denoised"]

        if guided:
            options = extra_args["model_options"] | {"sampler_post_cfg_function": [keep_guidance]}
            denoised = self.model(x, sigma, **extra_args | {"model_options": options})
            return denoised, added[-1] if added else None
        guider = self.model.inner_model
        # ComfyUI leaves out the negative pass at guidance 1.
        scale, guider.cfg = guider.cfg, 1.0
        try:
            return self.model(x, sigma, **extra_args), None
        finally:
            guider.cfg = scale
