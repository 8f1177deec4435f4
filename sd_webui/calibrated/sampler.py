"""The sampler function. It calibrates on first use, and reads the cache from then on."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import replace
from typing import Any

from modules import shared
from torch import Tensor

from ...sigmas import Calibration
from ...sigmas.hosting import (
    MAX_UNASKED_STEPS,
    Decision,
    Run,
    RunOptions,
    decide,
    fall_back,
    look_up,
)
from ...sigmas.solvers.loop import Callback
from .. import host, infotext, names, settings
from ..describing import refiner
from ..describing.runs import describe
from ..describing.stretch import Stretch
from ..legacy.calibration_data import pasted_decision
from ..samplers import schedule_type
from ..unseen import kept
from . import guidance
from .announcing import announced
from .obstacles import hindrance, obstacle_of, sigma_min_is_set
from .trials import run_trial


def sample_calibrated(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: dict[str, Any],
    callback: Callback | None = None,
    disable: bool | None = None,
) -> Tensor:
    """Takes from `sigmas` their ends, their count, and the one at which a refiner takes over."""
    if len(sigmas) < 2:
        return x
    p, steps, base = model.p, len(sigmas) - 1, shared.sd_model.sd_checkpoint_info
    infotext.start_calibrated_pass(p)
    switch = refiner.first_step(model, sigmas[:-1])
    # Each part could be short enough to calibrate, though the run is too long to gain by it.
    too_long = switch < steps and steps > MAX_UNASKED_STEPS
    obstacle = f"above {MAX_UNASKED_STEPS} steps a calibration gains little" if too_long else None
    part = functools.partial(Stretch, denoiser=model, extra_args=extra_args)
    if switch > 0:
        with refiner.held_back(p):
            stretch = part(x=x, sigmas=sigmas[: switch + 1], checkpoint_files=(base.filename,))
            x = _sample(stretch, obstacle, callback, disable)
    if switch < steps:
        if not refiner.switch(model, x, sigmas[switch]):
            obstacle = "this WebUI switches to the refiner at a step that could not be foreseen"
        files = (p.refiner_checkpoint_info.filename,)
        stretch = part(x=x, sigmas=sigmas[switch:], checkpoint_files=files, first_step=switch)
        x = _sample(stretch, obstacle, callback, disable)
    return x


def _sample(
    stretch: Stretch, obstacle: str | None, callback: Callback | None, disable: bool | None
) -> Tensor:
    run = _describe(stretch, obstacle)
    decision = pasted_decision(stretch, run) or _decide(stretch, run)
    if decision.note:
        host.comment(stretch.p, decision.note)
    if calibration := decision.calibration:
        if decision.is_new:
            host.comment(stretch.p, str(calibration.report))
        infotext.record_calibration(stretch.p, _checksum(calibration))

    def report(step: dict[str, Any]) -> None:
        if callback is not None:
            callback(step | {"i": stretch.first_step + step["i"]})

    with announced(decision.solver.calls, float(stretch.sigmas[0])):
        model = guidance.SplitDenoiser(stretch.denoiser)
        return decision.sample(model, stretch.x, stretch.extra_args, report, disable)


def _describe(stretch: Stretch, obstacle: str | None) -> Run:
    def tell(message: str, is_warning: bool) -> None:
        host.log(message)
        if is_warning:
            host.comment(stretch.p, message)

    is_typed = schedule_type(stretch.denoiser.sampler) == names.TYPED_SCHEDULER
    options = RunOptions(effort=settings.effort(), keeps_sigmas=sigma_min_is_set() or is_typed)
    run = describe(stretch, options, tell)
    passes, can_split = guidance.passes(stretch), guidance.can_split(stretch)
    return replace(
        run,
        guidance=replace(run.guidance, passes=passes, can_split=can_split),
        obstacle=obstacle_of(stretch) or obstacle,
    )


def _decide(stretch: Stretch, run: Run) -> Decision:
    if cause := hindrance():
        return look_up(run) or fall_back(run, cause)
    with kept(shared.state, "textinfo"):
        return decide(run, functools.partial(run_trial, stretch, run))


def _checksum(calibration: Calibration) -> str:
    """Digests the solver itself, as two machines can hold different ones for one setting."""
    steps = [(step.sigma, step.weights) for step in calibration.plan]
    return hashlib.sha256(repr((calibration.input_scale, steps)).encode()).hexdigest()[:8]
