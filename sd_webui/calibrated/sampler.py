"""The sampler function. It calibrates on first use, and reads the cache from then on."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import replace
from typing import Any

from modules import shared
from torch import Tensor

from ...sigmas.hosting import (
    MAX_UNASKED_STEPS,
    Calibration,
    Callback,
    Decision,
    Run,
    decide,
    fall_back,
    look_up,
    use_given,
)
from .. import host, infotext, settings
from . import carried, refiner
from .announcing import announced
from .guidance import SplitDenoiser
from .obstacles import patch_obstacle
from .runs import describe
from .stretch import Stretch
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
    switch = refiner.first_step(model, sigmas)
    # Each part could be short enough to calibrate, though the run is too long to gain by it.
    too_long = switch < steps and steps > MAX_UNASKED_STEPS
    obstacle = f"above {MAX_UNASKED_STEPS} steps a calibration gains little" if too_long else None
    if switch > 0:
        with refiner.held_back(p):
            stretch = Stretch(model, x, sigmas[: switch + 1], extra_args, base.filename)
            x = _sample(stretch, obstacle, callback, disable)
    if switch < steps:
        if not refiner.switch(model, x, sigmas[switch]):
            obstacle = "this WebUI switches to the refiner at a step that could not be foreseen"
        file = p.refiner_checkpoint_info.filename
        stretch = Stretch(model, x, sigmas[switch:], extra_args, file, switch)
        x = _sample(stretch, obstacle, callback, disable)
    return x


def _sample(
    stretch: Stretch, obstacle: str | None, callback: Callback | None, disable: bool | None
) -> Tensor:
    about, run = describe(stretch)
    run = replace(run, obstacle=run.obstacle or obstacle)
    decision = _decide(stretch, run, patch_obstacle(about))
    if decision.note:
        host.comment(stretch.p, decision.note)
    if calibration := decision.calibration:
        if decision.is_new:
            host.comment(stretch.p, str(calibration.report))
        entry = carried.entry_for(run, decision.solver)
        infotext.record_calibration(stretch.p, _checksum(calibration), entry)

    def report(step: dict[str, Any]) -> None:
        if callback is not None:
            callback(step | {"i": stretch.first_step + step["i"]})

    with announced(decision.solver.calls, float(stretch.sigmas[0])):
        model = SplitDenoiser(stretch.denoiser)
        return decision.sample(model, stretch.x, stretch.extra_args, report, disable)


def _decide(stretch: Stretch, run: Run, unmeasurable: str | None) -> Decision:
    """A pasted infotext's calibration comes first. It is not stored, so no other image changes."""
    pasted, unused = str(settings.value("calibration_data")), "it is for another model or setting"
    try:
        if given := carried.find(pasted, run):
            return use_given(run, given)
    except ValueError as error:
        unused = str(error).rstrip(".")
    status = shared.state.textinfo
    try:
        if unmeasurable:
            decision = look_up(run) or fall_back(run, unmeasurable)
        else:
            decision = decide(run, functools.partial(run_trial, stretch, run))
    finally:
        shared.state.textinfo = status
    if pasted.strip() and decision.calibration:
        host.note(stretch.p, f"The pasted {infotext.CALIBRATION_DATA} was not used: {unused}.")
    return decision


def _checksum(calibration: Calibration) -> str:
    """Of the solver itself: two machines can hold different calibrations for one setting."""
    steps = [(step.sigma, step.weights) for step in calibration.plan]
    return hashlib.sha256(repr((calibration.input_scale, steps)).encode()).hexdigest()[:8]
