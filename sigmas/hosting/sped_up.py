"""Speed Up in a host: it finds the plan for a run, stores what is learnt, and says what it did."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..legacy.serving import Format3Job
from ..speeding.job import Job, Result, nothing_learnt, ordinary
from ..speeding.learnt import Learnt
from ..speeding.options import LEARN, OFF, SpeedUpOptions
from ..speeding.outcome import Source
from ..speeding.plan import Plan
from ..speeding.sampling import Sampling
from ..store.catalogue import stored_entry
from ..store.choosing import Found, find, store
from ..store.key import SPEED_UP
from ..store.nearness import has_own_loras
from .image_plans import save_plan, save_rule
from .policy import Choice, choose
from .run import Run
from .step_caches import STEP_CACHE, Watch


def sped_up(options: SpeedUpOptions, run: Run, sampling: Sampling) -> Tensor:
    """Makes the user's render once, tells the host its outcome, and returns the latent."""
    if options.speed == OFF:
        result, outcome = ordinary(sampling, notes=("Speed Up is off.",))
    else:
        with Watch(run.network) as watch:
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
    earlier, speed = Format3Job(job, run.obstacle), str(options)

    def misfit(learnt: Any) -> str | None:
        if isinstance(learnt, Plan):
            return None if job.can_follow(learnt) else "its weights do not fit this sampler"
        if isinstance(learnt, Learnt):
            return None if learnt.fits(job.sampler) else "it is for another sampler"
        return earlier.misfit(learnt)

    choice = choose(run, misfit, speed)
    if choice.found and choice.found.has_drifted:
        choice = replace(choice, found=None)
    learnt, source = choice.learnt, _source(choice, run)
    if isinstance(learnt, Plan | Learnt):
        plan = learnt if isinstance(learnt, Plan) else job.plan(options, learnt)
        save_plan(run, plan, speed)
        result, outcome = job.follow(plan, options, source)
    elif choice.found or (choice.carried and choice.carried.key):
        save = partial(save_plan, run, speed=speed)
        result, outcome = earlier.follow(learnt, options, source, save)
    else:
        save_rule(run, speed)
        result, outcome = job.follow(job.plan(options), options, source)
    return result, replace(outcome, notes=(*outcome.notes, *choice.remarks))


def _source(choice: Choice, run: Run) -> Source:
    """Where nothing is stored, an image that records only the rule gives what any render gets."""
    if choice.carried and (choice.carried.key or run.host.cache.holds(SPEED_UP)):
        return "image"
    return "learnt" if choice.found else "surrogate"


def _learn(run: Run, job: Job) -> Result:
    """Makes the ordinary render, and adds what it taught to what serves this setting."""
    result, outcome, learnt = job.learn()
    if learnt is None:
        return result, outcome
    if run.why_no_key:
        return result, nothing_learnt(outcome.calls, run.why_no_key)
    cache, setting = run.host.cache, run.setting
    # The file of this very setting is about to be replaced, so what it holds comes first.
    own = stored_entry(cache, SPEED_UP, setting.key.as_json())
    found = Found(entry=own) if own else find(cache, setting)
    if found and _can_pool(found, run, job):
        learnt = found.entry.learnt + learnt
    store(cache, setting, learnt, found)
    renders = "this render" if learnt.renders == 1 else f"{learnt.renders} renders"
    return result, replace(
        outcome, has_learnt=True, notes=(f"Learnt from {renders}.", *outcome.notes)
    )


def _can_pool(found: Found, run: Run, job: Job) -> bool:
    entry = found.entry
    is_alike = isinstance(entry.learnt, Learnt) and entry.learnt.fits(job.sampler)
    has_own = entry.key is not None and has_own_loras(entry.key, run.setting.key)
    return is_alike and has_own and not found.is_to_be_replaced
