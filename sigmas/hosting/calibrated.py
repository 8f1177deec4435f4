"""Decides what a calibrated run samples with: find a calibration, make one, or fall back."""

from __future__ import annotations

import logging
import weakref
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..calibrating.calibration import Calibration
from ..calibrating.effort import MAX_CALIBRATED_STEPS, MAX_UNASKED_STEPS, effort_named
from ..calibrating.procedure import Paths, fit
from ..calibrating.task import Task
from ..calibrating.trials import CalibrationError, Runner, Trial
from ..learning.probe import nothing_to_sample
from ..solvers.fitted import Solver
from ..solvers.plans import check_falling
from ..steps.free_pair import uncalibrated_solver
from ..steps.moving import into_windows, stretched
from ..store.carried import Carried
from ..store.choosing import Found, changes_since, store, why_missing
from ..store.failures import note_failure, recent_failure
from ..store.paths import StoredPaths
from ..store.sharing import names_a_checkpoint
from .decision import Decision
from .policy import choose, from_image, in_store
from .run import Run
from .status import Status, tell_once
from .step_caches import STEP_CACHE, STEP_CACHE_ADVICE, CacheDetector

log = logging.getLogger(__name__)

# Packs that drive a sampler piece by piece hand it runs this short.
_MOST_STEPS_IN_A_PIECE = 2
_SEVERAL = (
    "This setting had several calibrations, for different patches, and now uses one for all. "
    "Load Calibration offers the others."
)
_STRAINED = (
    "Using the free pair, optimized_robust, because a prompt's or ControlNet's range needs a call "
    "far from the calibration's."
)
_UNDER_A_CACHE = f"{STEP_CACHE}. {STEP_CACHE_ADVICE}"
_RETRY = "It is tried again in an hour, or after `optimized-sigmas cache clear`"
# No key tells a step cache from any other patch, so the host's own object is remembered.
_cached_models: weakref.WeakSet[Any] = weakref.WeakSet()


def look_up(run: Run) -> Decision | None:
    """Returns what the run can sample with at no model call, or None if it should calibrate."""
    if obstacle := _obstacle(run):
        return fall_back(run, obstacle)
    choice = choose(run, partial(_misfit, run))
    if choice.carried:
        # The user's request to calibrate again outweighs the image that the workflow came from.
        stored = in_store(run, partial(_misfit, run))
        is_redone = stored and stored.entry.is_to_be_redone and not _hindrance(run)
        return None if is_redone else _as_carried(choice.carried, run)
    for remark in choice.remarks:
        tell_once(run, remark)
    decision = _as_stored(choice.found, run)
    return _noting(decision, *choice.remarks) if decision else None


def repeat(run: Run) -> Decision | None:
    """Returns what this very place used for the image that came with the run, if it serves."""
    carried = None if _obstacle(run) else from_image(run, partial(_misfit, run)).carried
    is_own = carried and carried.place == run.host.image_plans.place
    return _as_carried(carried, run) if carried and is_own else None


def _as_carried(carried: Carried, run: Run) -> Decision:
    if carried.learnt is None:
        return fall_back(run, "the image that this came from was not")
    ends = carried.learnt.first_sigma, carried.learnt.last_sigma
    is_exact = carried.key == run.setting.key and np.allclose(ends, run.levels[[0, -1]], 0.01, 0)
    return replace(_with(carried.learnt, run, is_exact), is_carried=True)


def _noting(decision: Decision, *sentences: str) -> Decision:
    return replace(decision, note=" ".join([*sentences, decision.note]).strip())


def _as_stored(found: Found | None, run: Run) -> Decision | None:
    hindrance = _hindrance(run)
    if found and (hindrance or not found.is_to_be_replaced):
        if found.is_one_of_several:
            run.host.tell(_SEVERAL, True)
        decision = replace(_with(found.entry.learnt, run), is_stored=True)
        return _noting(decision, _SEVERAL) if found.is_one_of_several else decision
    return fall_back(run, hindrance) if hindrance else None


def calibrate_run(
    run: Run, runner: Runner, *, again: bool = False, patched_model: object = None
) -> Decision:
    """Calibrates and stores, or falls back. `look_up` gives the same from then on.

    With `again`, the calibration that serves the run is replaced, once its successor is safe.
    `patched_model` is an object that lives as long as the model and its patches stay as they are.
    """
    if obstacle := _obstacle(run):
        return fall_back(run, obstacle)
    decision = _calibrate(run, runner, again, patched_model)
    return _noting(decision, *from_image(run, partial(_misfit, run)).remarks)


def _calibrate(run: Run, runner: Runner, again: bool, patched_model: object) -> Decision:
    cache, old = run.host.cache, in_store(run, partial(_misfit, run))
    if old and not (again or old.is_to_be_replaced):
        return replace(_with(old.entry.learnt, run), is_stored=True)
    if patched_model in _cached_models and not again:
        return fall_back(run, _UNDER_A_CACHE)
    paths = _paths(run)
    if old:
        paths.clear()
    status, watch = Status(run, _reason(run, old)), CacheDetector(run.network)

    def progress(calls: int, total: int) -> None:
        if calls:
            watch.after_call()
        if watch.saw_a_cache:
            raise CalibrationError(STEP_CACHE)
        status.update(calls, total)

    def watched_runner(trial: Trial) -> None:
        watch.is_first_call = True
        runner(trial)

    try:
        with watch:
            fitted = fit(_task(run), watched_runner, paths, progress)
    except Exception as error:
        if run.host.owns(error):
            raise
        paths.clear()
        if watch.saw_a_cache:
            if patched_model is not None:
                _cached_models.add(patched_model)
            return fall_back(run, _UNDER_A_CACHE)
        cause = f"{_cause(error).rstrip('.')}. {_RETRY}"
        note_failure(cache, run.setting.key, cause)
        return _with(old.entry.learnt, run) if old else fall_back(run, cause)
    calibration = store(cache, run.setting, replace(fitted, teacher=None), old)
    run.host.tell(str(calibration.report), False)
    return replace(_with(calibration, run), is_new=True, is_stored=True)


def decide(run: Run, runner: Runner) -> Decision:
    return look_up(run) or calibrate_run(run, runner)


def use_given(run: Run, calibration: Calibration) -> Decision:
    """Uses a calibration that the user linked or pasted, even one made for another model."""
    calibration.check_schedule(run.schedule)
    if obstacle := _obstacle(run) or _misfit(run, calibration):
        return fall_back(run, obstacle)
    note = ""
    if changed := changes_since(calibration.key, run.setting):
        note = (
            f"Since this calibration was fitted, {' and '.join(changed)}. It will run, but "
            "calibrating again may do better."
        )
        tell_once(run, note)
    return _noting(_with(calibration, run), note)


def fall_back(run: Run, cause: str) -> Decision:
    """Uses the free pair, and tells the user the `cause`, which is worded to follow "because"."""
    if len(run.levels) < 2:
        return Decision(run=run, solver=uncalibrated_solver(run.schedule, run.levels))
    note = f"Not calibrated, because {cause.rstrip('.')}. Using the free pair, optimized_robust."
    tell_once(run, note)
    return Decision(run=run, solver=free_solver(run), note=note)


def free_solver(run: Run) -> Solver:
    keeps_sigmas = run.latent.continues or run.options.keeps_sigmas
    guidance = run.guidance.strongest
    return uncalibrated_solver(run.schedule, run.levels, guidance, run.needed_windows, keeps_sigmas)


def _obstacle(run: Run) -> str | None:
    """Says why no calibration can serve this run, if none can."""
    sigmas = check_falling(run.levels, run.schedule.flow)
    if cause := nothing_to_sample(sigmas, run.latent):
        return cause
    if len(sigmas) - 1 > MAX_CALIBRATED_STEPS:
        return f"above {MAX_CALIBRATED_STEPS} steps there is nothing to gain"
    keeps_sigmas = run.latent.continues or run.options.keeps_sigmas or sigmas[-1] > 0
    if keeps_sigmas and (np.diff(sigmas) == 0).any():
        return "the sigmas repeat a value"
    return run.obstacle or run.why_no_key


def _hindrance(run: Run) -> str | None:
    """Says why no calibration is started, although a stored one may serve."""
    steps = run.setting.steps
    if run.options.asked or _MOST_STEPS_IN_A_PIECE < steps <= MAX_UNASKED_STEPS:
        return recent_failure(run.host.cache, run.setting.key)
    if steps > MAX_UNASKED_STEPS:
        return (
            f"above {MAX_UNASKED_STEPS} steps it takes long and gains little (try 8, not {steps})"
        )
    return "a run of one or two steps is usually a piece of a longer one"


def _reason(run: Run, old: Found | None) -> str:
    if old is None:
        return why_missing(run.host.cache, run.setting)
    return "the model behaves otherwise here" if old.has_drifted else "you asked for it again"


def _paths(run: Run) -> Paths:
    """Stored trajectories are known by their first answer, which shows nothing that acts later."""
    acts_later = run.setting.windows or "prompt ranges" in run.identity.add_ons
    if run.latent.continues or run.options.prompts > 1 or acts_later:
        return {}
    return StoredPaths(run.host.cache, run.setting, run.latent.shape[0])


def _misfit(run: Run, calibration: Calibration) -> str | None:
    """Says why this calibration would drop or spoil something in this run, if it would."""
    setting = run.setting
    if len(calibration.plan) != setting.steps:
        return f"the calibration is for {len(calibration.plan)} steps"
    finishes = calibration.last_sigma == 0
    if finishes != (run.levels[-1] == 0) or calibration.flow != run.schedule.flow:
        return "the calibration is for another range of sigmas"
    solver = _stretched(calibration, run)
    calls = solver.calls.double().numpy()
    if not (np.diff(calls) < 0).all():
        return "the calibration is for another range of sigmas"
    if calls[0] < solver.first_sigma and (setting.mask or setting.continues):
        return "the calibration is for a run from pure noise, with no mask"
    return None


def _stretched(calibration: Calibration, run: Run) -> Solver:
    """One that names no checkpoint, such as a script's, keeps its own first and last sigma."""
    own = calibration.first_sigma, calibration.last_sigma
    first, last = run.levels[[0, -1]].tolist() if names_a_checkpoint(calibration.key) else own
    return stretched(calibration.solver, first, last, run.guidance.strongest)


def _with(calibration: Calibration, run: Run, is_exact: bool = False) -> Decision:
    on_range = calibration.solver if is_exact else _stretched(calibration, run)
    solver = into_windows(on_range, run.needed_windows, run.guidance.strongest)
    if solver is None:
        return Decision(run=run, solver=free_solver(run), calibration=calibration, note=_STRAINED)
    # Under a guidance patch every pass counts, and a ranged negative prompt must not be missed.
    if not run.guidance.can_split or run.needed_windows.ranges:
        solver = replace(solver, forecasts=())
    return Decision(run=run, solver=solver, calibration=calibration)


def _task(run: Run) -> Task:
    return Task(
        schedule=run.schedule,
        baseline=free_solver(run),
        effort=effort_named(run.options.effort),
        latent=run.latent,
        guidance=run.guidance,
        windows=run.needed_windows,
        prompts=run.options.prompts,
    )


def _cause(error: Exception) -> str:
    if isinstance(error, CalibrationError):
        return str(error)[:1].lower() + str(error)[1:]
    log.warning("Optimized Sigmas: a run of the calibration failed.", exc_info=error)
    return f"a run of the calibration failed ({type(error).__name__}: {str(error)[:200]})"
