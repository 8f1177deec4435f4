"""Splits a pass where its refiner takes over. The host cannot switch back within a job."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from modules import sd_samplers_common, shared
from torch import Tensor

from .. import host
from . import model


def first_step(denoiser: Any, sigmas: Tensor) -> int:
    """Returns the call at which the host would switch, or the number of calls if it would not."""
    steps = range(len(sigmas))
    if not _is_set_for_this_pass(denoiser.p):
        return len(steps)
    return next((step for step in steps if _is_due(denoiser, step, sigmas[step])), len(steps))


@contextmanager
def held_back(p: Any) -> Iterator[None]:
    """Some hosts switch by sigma, and our sigmas are not the ones that the step was found on."""
    refiner, p.refiner_checkpoint_info = p.refiner_checkpoint_info, None
    try:
        yield
    finally:
        p.refiner_checkpoint_info = refiner


def switch(denoiser: Any, x: Tensor, sigma: Tensor) -> bool:
    """Has the host load the refiner and its conditioning now, and not within the next call."""
    apply = sd_samplers_common.apply_refiner
    names = inspect.signature(apply).parameters
    arguments = {"x": x} if "x" in names else {}
    # reForge accepts a sigma, and its denoiser gives none.
    if "sigma" in names and ("x" not in names or _is_neo()):
        arguments["sigma"] = sigma.to(x.device)
    return bool(apply(denoiser, **arguments))


def _is_neo() -> bool:
    return hasattr(shared.opts, "refiner_use_steps")


def _is_set_for_this_pass(p: Any) -> bool:
    if p.refiner_checkpoint_info in (None, shared.sd_model.sd_checkpoint_info):
        return False
    hires = getattr(p, "enable_hr", False)
    if _is_neo():
        return bool(p.refiner_switch_at) and not hires
    other_pass = "first pass" if p.is_hr_pass else "second pass"
    return not hires or shared.opts.hires_fix_refiner_pass != other_pass


def _is_due(denoiser: Any, step: int, sigma: Tensor) -> bool:
    """The hosts read the switch point as a sigma, as a share of time, or as one of the steps."""
    point, opts = denoiser.p.refiner_switch_at or 0, shared.opts
    if _is_neo() and not opts.refiner_use_steps:
        return float(sigma) <= point
    if model.patcher() is None and not opts.refiner_switch_by_sample_steps:
        timestep = (host.sigma_table(denoiser.inner_model) - float(sigma)).abs().argmin()
        return bool((999 - timestep) / 1000 >= point)
    return step / denoiser.total_steps >= point
