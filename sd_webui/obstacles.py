"""The WebUI features under which no calibration is sound."""

from __future__ import annotations

from typing import Any

from modules import shared

from . import identity


def run_obstacle(denoiser: Any, extra_args: dict[str, Any]) -> str | None:
    """Why this run cannot be calibrated, if it cannot."""
    if denoiser.mask is not None:
        return "the image has a mask"
    if _refiner_may_switch(denoiser.p):
        return "the refiner changes the model during the run"
    if sigma_min_is_set():
        return "sigma min is overridden, and a calibration chooses its own lowest sigma"
    if identity.guidance(denoiser, extra_args["cond_scale"]).get("cfg") != 1:
        if getattr(shared.opts, "skip_early_cond", 0):
            return "the negative prompt is ignored during early sampling"
        if extra_args.get("s_min_uncond"):
            return "Negative Guidance minimum sigma turns guidance off on some steps"
    return None


def sigma_min_is_set() -> bool:
    old_limits = getattr(shared.opts, "use_old_karras_scheduler_sigmas", False)
    return bool(shared.opts.sigma_min or old_limits)


def _refiner_may_switch(p: Any) -> bool:
    """The switch point is not consulted: the hosts read it as steps, as time or as a sigma."""
    if p.refiner_checkpoint_info in (None, shared.sd_model.sd_checkpoint_info):
        return False
    if not getattr(p, "enable_hr", False):
        return True
    other_pass = "first pass" if p.is_hr_pass else "second pass"
    return getattr(shared.opts, "hires_fix_refiner_pass", None) != other_pass
