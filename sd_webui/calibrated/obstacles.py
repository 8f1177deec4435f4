"""The WebUI features under which no calibration is sound."""

from __future__ import annotations

from modules import shared

from ..describing import model
from ..describing.stretch import Stretch


def obstacle_of(stretch: Stretch) -> str | None:
    if sigma_min_is_set():
        return "sigma min is overridden, and a calibration chooses its own lowest sigma"
    if stretch.guidance_scales.get("cfg") != 1:
        if getattr(shared.opts, "skip_early_cond", 0):
            return "the negative prompt is ignored during early sampling"
        if stretch.extra_args.get("s_min_uncond"):
            return "Negative Guidance minimum sigma turns guidance off on some steps"
    return None


def hindrance() -> str | None:
    """Says why no long run can be measured, although a stored calibration may serve."""
    if model.backend_setting("context_handler") is not None:
        return "context windows depend on the step number"
    return None


def sigma_min_is_set() -> bool:
    old_limits = getattr(shared.opts, "use_old_karras_scheduler_sigmas", False)
    return bool(shared.opts.sigma_min or old_limits)
