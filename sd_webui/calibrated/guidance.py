"""Lets a calibration leave out the negative pass, in the Forge family."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from modules import shared
from torch import Tensor

from .. import host
from ..describing import model, prompts
from ..describing.stretch import Stretch


def passes(stretch: Stretch) -> int:
    """Counts the trips through the network in one call. It is 0 if a patch may change them."""
    if (
        model.patches()
        or prompts.weights(stretch.extra_args) != [1]
        or getattr(shared.sd_model, "cond_stage_key", None) == "edit"
    ):
        return 0
    # AUTOMATIC1111 runs the negative prompt even at CFG scale 1.
    scale = host.cfg_scale(stretch.p, stretch.extra_args["cond_scale"])
    return 1 if model.patcher() is not None and scale == 1 else 2


def can_split(stretch: Stretch) -> bool:
    # A T2I-Adapter keeps its first output, which has rows for both prompts.
    plain = all(type(control).__name__ == "ControlNet" for control in model.controls())
    return plain and model.patcher() is not None and passes(stretch) == 2


@dataclass(frozen=True)
class SplitDenoiser:
    """Offers the host's denoiser as the core's `SplitModel`."""

    denoiser: Any

    def __call__(self, x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor:
        return self.denoiser(x, sigma, **extra_args)

    def split(
        self, x: Tensor, sigma: Tensor, guided: bool, **extra_args: Any
    ) -> tuple[Tensor, Tensor | None]:
        if guided:
            return self._guided(x, sigma, extra_args)
        return self._positive_only(x, sigma, extra_args), None

    def _guided(
        self, x: Tensor, sigma: Tensor, extra_args: dict[str, Any]
    ) -> tuple[Tensor, Tensor | None]:
        added = []

        def keep_guidance(found: dict[str, Any]) -> Tensor:
            added.append(found["denoised"] - found["cond_denoised"])
            return found["denoised"]

        patcher = model.patcher()
        options = patcher.model_options
        patcher.model_options = options | {"sampler_post_cfg_function": [keep_guidance]}
        try:
            return self(x, sigma, **extra_args), added[-1] if added else None
        finally:
            patcher.model_options = options

    def _positive_only(self, x: Tensor, sigma: Tensor, extra_args: dict[str, Any]) -> Tensor:
        """These hosts run no negative prompt at CFG scale 1."""
        p, arguments = self.denoiser.p, extra_args | {"cond_scale": 1.0}
        if not p.is_hr_pass:
            return self(x, sigma, **arguments)
        scale, p.hr_cfg = p.hr_cfg, 1.0
        try:
            return self(x, sigma, **arguments)
        finally:
            p.hr_cfg = scale
