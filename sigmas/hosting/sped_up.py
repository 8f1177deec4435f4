"""Speed Up in a host: it finds the plan for a run, stores what is learnt, and says what it did."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..legacy.serving import Format3Job
from ..speeding.job import Job, Result, nothing_learnt, ordinary
from ..speeding.learnt import Learnt
from ..speeding.options import LEARN, OFF, SpeedUpOptions
from ..speeding.plan import Plan
from ..speeding.sampling import Sampling
from ..store.choosing import Found, find, store
from ..store.key import SPEED_UP
from ..store.nearness import has_own_loras
from .image_plans import find_plan, save_plan, save_rule
from .run import Run
from .step_caches import STEP_CACHE, Watch

# What describing a model or guider of an unknown kind may raise.
_UNKNOWN_KIND = ValueError, TypeError, AttributeError, LookupError


def sped_up(options: SpeedUpOptions, run: Run, sampling: Sampling) -> Tensor:
    """Makes the user's render once, tells the host its outcome, and returns the latent."""
    if options.speed == OFF:
        result, outcome = ordinary(sampling, notes=("Speed Up is off.",))
    else:
        with Watch(run) as watch:
            result, outcome = _sample(options, run, sampling, watch)
    run.host.report(outcome)
    return result


def _sample(options: SpeedUpOptions, run: Run, sampling: Sampling, watch: Watch) -> Result:
    def check() -> str | None:
        watch.after_call()
        return STEP_CACHE if watch.saw_a_cache else None

    try:
        job = Job(
            sampling=sampling,
            sigmas=run.levels,
            flow=run.schedule.flow,
            latent=run.latent,
            windows=run.windows,
            errors=run.host.errors,
            check=check,
        )
    except ValueError as error:
        obstacle: str | None = f"these sigmas are not of a known kind ({str(error).rstrip('.')})"
    else:
        obstacle = sampling.obstacle or job.obstacle()
    if obstacle and options.speed == LEARN:
        result, outcome = ordinary(sampling)
        return result, nothing_learnt(outcome.calls, obstacle)
    if obstacle:
        return ordinary(sampling, reason=obstacle)
    return _learn(run, job) if options.speed == LEARN else _speed_up(options, run, job)


def _speed_up(options: SpeedUpOptions, run: Run, job: Job) -> Result:
    """The image's plan comes first, then what was learnt here, and then the surrogate."""
    earlier = Format3Job(job, run.obstacle)

    def misfit(plan: Any) -> str | None:
        if not isinstance(plan, Plan):
            return earlier.misfit(plan)
        return None if job.can_follow(plan) else "its weights do not fit this sampler"

    carried, passed_over = find_plan(run, str(options), misfit)
    found = None if carried and carried.key else _find(run, job, earlier)
    learnt = carried.learnt if carried else found and found.entry.learnt
    if (carried and not carried.key) or not (carried or found):
        save_rule(run, str(options))
        # Where nothing is learnt, the image's rule gives just what any render gets.
        result, outcome = job.follow(job.plan(options), options, "image" if found else "surrogate")
    elif isinstance(learnt, Plan | Learnt):
        plan = learnt if isinstance(learnt, Plan) else job.plan(options, learnt)
        save_plan(run, plan, str(options))
        result, outcome = job.follow(plan, options, "image" if carried else "learnt")
    else:
        shortcut = learnt if carried else earlier.plan(learnt, options)
        save_plan(run, shortcut, str(options))
        result, outcome = earlier.follow(shortcut, "image" if carried else "learnt")
    return result, replace(outcome, notes=(*outcome.notes, *[passed_over] * bool(passed_over)))


def _find(run: Run, job: Job, earlier: Format3Job) -> Found | None:
    """With no speed-up stored, it needs no key, and so reads none of the model's weights."""
    if not run.host.cache.holds(SPEED_UP) or _why_no_key(run):
        return None

    def usable(learnt: Any) -> bool:
        return (
            learnt.fits(job.sampler) if isinstance(learnt, Learnt) else not earlier.misfit(learnt)
        )

    found = find(run.host.cache, run.setting, usable)
    return None if found and found.has_drifted else found


def _learn(run: Run, job: Job) -> Result:
    result, outcome, learnt = job.learn()
    if learnt is None:
        return result, outcome
    if cause := _why_no_key(run):
        return result, nothing_learnt(outcome.calls, cause)
    cache, setting = run.host.cache, run.setting
    found = find(cache, setting)
    if found and _can_pool(found, run, job):
        learnt = found.entry.learnt + learnt
    store(cache, setting, learnt, found)
    renders = "this render" if learnt.renders == 1 else f"{learnt.renders} renders"
    return result, replace(outcome, notes=(f"Learnt from {renders}.", *outcome.notes))


def _can_pool(found: Found, run: Run, job: Job) -> bool:
    entry = found.entry
    is_alike = isinstance(entry.learnt, Learnt) and entry.learnt.fits(job.sampler)
    has_own = entry.key is not None and has_own_loras(entry.key, run.setting.key)
    return is_alike and has_own and not found.is_to_be_replaced


def _why_no_key(run: Run) -> str | None:
    try:
        _ = run.setting.key
    except _UNKNOWN_KIND as error:
        return f"this model is not of a known kind ({error})"
    return None
