"""Holds what the host hands to a sampler function."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from modules import shared
from torch import Tensor

from .. import host


@dataclass(frozen=True, eq=False, kw_only=True)
class Stretch:
    """One plan covers these steps of a pass. Calibrated has a plan on each side of a refiner."""

    denoiser: Any
    x: Tensor
    sigmas: Tensor
    extra_args: dict[str, Any]
    checkpoint_files: tuple[str, ...]
    first_step: int = 0
    calls_in_a_step: int = 1

    @property
    def p(self) -> Any:
        return self.denoiser.p

    @property
    def steps(self) -> range:
        """These are numbered by the host's count of calls, which prompt edits go by."""
        calls = (len(self.sigmas) - 1) * self.calls_in_a_step
        return range(self.first_step, self.first_step + calls)

    @property
    def guidance_scales(self) -> dict[str, float]:
        loaded, p = shared.sd_model, self.p
        scales = {"cfg": host.cfg_scale(p, self.extra_args["cond_scale"])}
        if getattr(loaded, "use_distilled_cfg_scale", False):
            scales["embedded"] = p.hr_distilled_cfg if p.is_hr_pass else p.distilled_cfg_scale
        if getattr(loaded, "cond_stage_key", None) == "edit":
            scales["image"] = self.denoiser.image_cfg_scale
        return {name: float(scale) for name, scale in scales.items() if scale is not None}
