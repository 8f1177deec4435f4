"""Speed Up in a host: it finds the plan for a run, stores what is learnt, and says what it did."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..legacy.rule_1 import rule_1_plan
from ..legacy.serving import Format3Job
from ..legacy.speed_ups import Format3SpeedUp
from ..speeding.job import Job, Result, nothing_learnt, ordinary
from ..speeding.learnt import Learnt
from ..speeding.options import LEARN, OFF, SpeedUpOptions
from ..speeding.outcome import Source
from ..speeding.plan import Outline, Plan
from ..speeding.planning import is_sound, plan_of
from ..speeding.sampling import Sampling
from ..store.catalogue import stored_entry
from ..store.choosing import Found, find, store
from ..store.key import SPEED_UP
from ..store.nearness import has_own_loras
from .image_plans import save_plan
from .policy import from_image, in_store
from .run import Run
from .step_caches import STEP_CACHE, CacheDetector


def sped_up(options: SpeedUpOptions, run: Run, sampling: Sampling) -> Tensor:
    """Makes the user's render once, tells the host its outcome, and returns the latent."""
    if options.speed == OFF:
        result, outcome = ordinary(sampling, notes=("Speed Up is off.",))
    else:
        with CacheDetector(run.network) as detector:
            result, outcome = _sample(options, run, sampling, detector)
    run.host.report(outcome)
    return result


def _sample(
    options: SpeedUpOptions, run: Run, sampling: Sampling, detector: CacheDetector
) -> Result:
    def check() -> str | None:
        detector.after_call()
        return STEP_CACHE if detector.saw_a_cache else None

    try:
        job = Job(
            sampling=sampling,
            sigmas=run.levels,
            flow=run.schedule.flow,
            latent=run.latent,
            windows=run.windows,
            errors=run.host.errors,
            check=check,
            poll=run.host.poll,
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
    earlier, speed, problem = Format3Job(job, run.obstacle), str(options), job.setup.problem

    def misfit(learnt: Any) -> str | None:
        if isinstance(learnt, Outline):
            return None if learnt.real[-1] < job.sampler.calls else "it is for more calls"
        if isinstance(learnt, Plan):
            return None if is_sound(learnt, problem) else "its weights do not fit this sampler"
        if isinstance(learnt, Learnt):
            return None if learnt.fits(job.sampler) else "it is for another sampler"
        return "it cannot hold a max_error" if options.limit else earlier.misfit(learnt)

    choice = from_image(run, misfit, speed)
    carried, plan = choice.carried, choice.learnt
    # A plan may turn out to be another image's, and the store then serves after all.
    is_settled = carried and not isinstance(plan, Plan | Outline)
    found = None if is_settled else in_store(run, misfit)
    stored = found.entry.learnt if found and not found.has_drifted else None
    learnt = stored if isinstance(stored, Learnt) else None
    if isinstance(plan, Outline):
        plan = plan_of(problem, plan, learnt if plan.is_learnt else None)
    elif carried and (carried.key, plan) == (None, None):
        # Its plan for a noisy sampler rests on the noise that this device drew in the dry runs.
        as_then = replace(job, on_device=True)
        job = job if as_then.obstacle() else as_then
        plan = rule_1_plan(job.setup.problem, options)
    if isinstance(plan, Plan) or not (carried or isinstance(stored, Format3SpeedUp)):
        result, outcome, as_it_ran = job.follow(options, learnt, plan)
        save_plan(run, as_it_ran, speed)
    else:
        save = partial(save_plan, run, speed=speed)
        source: Source = "image" if carried else "learnt"
        result, outcome = earlier.follow(plan or stored, options, source, save)
    return result, replace(outcome, notes=(*outcome.notes, *choice.remarks))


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
