"""Decides what a host's run samples with: find a calibration, make one, or fall back."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..calibrating.calibration import Calibration
from ..calibrating.effort import MAX_CALIBRATED_STEPS, MAX_UNASKED_STEPS, effort_named
from ..calibrating.procedure import Paths, fit
from ..calibrating.task import Task
from ..calibrating.trials import CalibrationError, Runner, is_out_of_memory
from ..solvers.fitted import Solver
from ..solvers.loop import Callback, ExtraArgs, Model
from ..steps.free_pair import uncalibrated_solver
from ..store.catalogue import Entry
from ..store.choosing import find, store, why_missing
from ..store.nearness import changes
from ..store.paths import StoredPaths
from ..store.records import canonical_json
from ..store.setting import is_format_1
from .run import Run
from .skippers import watch_for_skipping
from .status import Status, tell_once

log = logging.getLogger(__name__)
# Why a setting could not be calibrated. It is not stored, but nor is it paid for twice.
_refusals: dict[str, str] = {}


@dataclass(frozen=True, eq=False)
class Decision:
    """`calibration` is None if the run falls back, and `note` then says why."""

    solver: Solver
    calibration: Calibration | None = None
    mask: Tensor | None = None
    note: str = ""
    is_new: bool = False

    def sample(
        self,
        model: Model,
        x: Tensor,
        extra_args: ExtraArgs = None,
        callback: Callback | None = None,
        disable: bool | None = None,
    ) -> Tensor:
        """The host announces `solver.calls` first."""
        return self.solver.run(model, x, extra_args, callback, disable, mask=self.mask)


def look_up(run: Run) -> Decision | None:
    """What the run can sample with at no model call, or None if it should calibrate first."""
    if obstacle := _obstacle(run):
        return fall_back(run, obstacle)
    steps, entry = run.setting.steps, _find(run)
    hindrance = _refusals.get(_refusal_key(run))
    if steps > MAX_UNASKED_STEPS and not run.asked:
        hindrance = (
            f"above {MAX_UNASKED_STEPS} steps a calibration takes long and gains little "
            f"(try 5 to 8 steps, not {steps})"
        )
    if entry and (hindrance or not entry.is_to_be_redone):
        return _with(entry.calibration, run)
    return fall_back(run, hindrance) if hindrance else None


def calibrate_run(run: Run, runner: Runner, *, again: bool = False) -> Decision:
    """Calibrates and stores, or falls back. `look_up` gives the same from then on.

    With `again`, the calibration that serves the run is replaced, once its successor is safe.
    """
    if obstacle := _obstacle(run):
        return fall_back(run, obstacle)
    task, old = _task(run), _find(run)
    if old and not (again or old.is_to_be_redone):
        return _with(old.calibration, run)
    stored = StoredPaths(run.cache, run.setting, run.shape[0], run.content())
    if old:
        stored.forget()
    # A continued run's paths hang on one image's latent, and would never be read again.
    paths: Paths = {} if run.continues else stored
    status = Status(run, "you asked for it again" if old else why_missing(run.cache, run.setting))
    try:
        with watch_for_skipping(run.network) as after_call:

            def progress(calls: int, total: int) -> None:
                if calls:
                    after_call()
                status.update(calls, total)

            fitted = fit(task, runner, paths, progress)
    except Exception as error:
        if isinstance(error, run.host_errors) or is_out_of_memory(error):
            raise
        stored.forget()
        _refusals[_refusal_key(run)] = cause = _cause(error)
        return _with(old.calibration, run) if old else fall_back(run, cause)
    _refusals.pop(_refusal_key(run), None)
    calibration = store(run.cache, run.setting, fitted, run.asked, old)
    run.tell(str(calibration.report), False)
    return replace(_with(calibration, run), is_new=True)


def decide(run: Run, runner: Runner) -> Decision:
    return look_up(run) or calibrate_run(run, runner)


def use_given(run: Run, calibration: Calibration) -> Decision:
    """For a calibration that the user linked or pasted. It runs even if made for another model."""
    calibration.check_schedule(run.schedule)
    if obstacle := _obstacle(run) or _misfit(calibration, run):
        return fall_back(run, obstacle)
    note = ""
    if changed := changes(calibration.key, run.setting):
        note = (
            f"Since this calibration was fitted, {' and '.join(changed)}. It will run, but "
            "calibrating again may do better."
        )
        tell_once(run, note)
    return replace(_with(calibration, run), note=note)


def fall_back(run: Run, cause: str) -> Decision:
    note = f"Not calibrated, because {cause.rstrip('.')}. Using the free pair, optimized_robust."
    if len(run.falling_sigmas) < 2:
        return Decision(uncalibrated_solver(run.schedule, run.falling_sigmas))
    tell_once(run, note)
    return Decision(_uncalibrated(run), note=note)


def _obstacle(run: Run) -> str | None:
    sigmas = run.falling_sigmas
    if len(sigmas) < 2 or sigmas[0] == sigmas[-1]:
        return "the run has no steps"
    if len(sigmas) - 1 > MAX_CALIBRATED_STEPS:
        return f"above {MAX_CALIBRATED_STEPS} steps there is nothing to gain"
    if (np.diff(sigmas) == 0).any() and (run.continues or run.keeps_sigmas or sigmas[-1] > 0):
        return "the sigmas repeat a value"
    if run.mask is not None and not run.mask.any():
        return "the mask covers the whole latent"
    return run.obstacle


def _misfit(calibration: Calibration, run: Run) -> str | None:
    """Why this calibration would drop or spoil something in this run, if it would."""
    setting, solver = run.setting, _moved(calibration, run)
    calls = solver.calls.double().numpy()
    if len(solver.plan) != setting.steps:
        return f"the calibration is for {len(solver.plan)} steps"
    if (calibration.last_sigma == 0) != (setting.last_sigma == 0) or (np.diff(calls) >= 0).any():
        return "the calibration is for another range of sigmas"
    if calls[0] < solver.first_sigma and (setting.masked or setting.continues):
        return "the calibration is for a run from pure noise, with no mask"
    if not run.needed_windows.met_by(calls[:-1]):
        return "the calibration would step over a prompt, ControlNet or hook that has a range"
    unguided = run.passes == 1
    if solver.skipped_passes and not unguided and (setting.windows or not run.can_split):
        return "the calibration skips negative passes, and this graph needs them all"
    return None


def _find(run: Run) -> Entry | None:
    return find(run.cache, run.setting, lambda found: not _misfit(found, run), run.asked)


def _moved(calibration: Calibration, run: Run) -> Solver:
    """Format 1 runs as it always has, although its key rounds the first sigma."""
    if is_format_1(calibration.key):
        return calibration.solver
    first, last = run.setting.first_sigma, run.setting.last_sigma
    return calibration.solver.between(first, last if calibration.last_sigma else 0.0)


def _with(calibration: Calibration, run: Run) -> Decision:
    solver = _moved(calibration, run)
    if not run.can_split:
        solver = replace(solver, forecasts=())  # there is no negative pass to skip
    return Decision(solver, calibration, run.covering_mask)


def _uncalibrated(run: Run) -> Solver:
    return uncalibrated_solver(
        run.schedule,
        run.falling_sigmas,
        run.strongest_guidance,
        run.needed_windows,
        run.continues or run.keeps_sigmas,
    )


def _task(run: Run) -> Task:
    return Task(
        run.schedule,
        _uncalibrated(run),
        effort_named(run.effort),
        run.shape,
        run.parts,
        run.covering_mask,
        run.needed_windows,
        run.continues,
        run.can_split,
        run.passes,
        run.prompts,
        run.strongest_guidance,
    )


def _refusal_key(run: Run) -> str:
    return canonical_json([str(run.cache.folder), run.setting.exact_key])


def _cause(error: Exception) -> str:
    if isinstance(error, CalibrationError):
        return str(error)[:1].lower() + str(error)[1:]
    log.warning("Optimized Sigmas: a run of the calibration failed.", exc_info=error)
    return f"a run of the calibration failed ({type(error).__name__}: {str(error)[:200]})"
