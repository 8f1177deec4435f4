"""Makes the plan for a sampler: from the surrogate alone, or pooled with what was learnt."""

from __future__ import annotations

from functools import lru_cache

from .choosing import Search
from .fitting import Simulator
from .learnt import Learnt
from .options import SpeedUpOptions
from .plan import Plan
from .reading import LinearSampler
from .surrogate import surrogate_statistics

# The version of all that decides a plan. Images record it, so a change to any plan needs a new
# version, with the old one kept for them.
RULE = 1
# The error on the surrogate that each speed allows. benchmarks/tuning/speed_up.py derives them.
CLOSENESS = {"gentle": 0.007, "balanced": 0.014, "fast": 0.055}
# The most that what was learnt counts, beside the surrogate.
LEARNT_SHARE = 0.85
# Pooling keeps a learnt plan's error on the surrogate within 1/√(1 − share) of an unlearnt one's.
_MOST_ERROR_RATIO = 2 / (1 - LEARNT_SHARE) ** 0.5


@lru_cache(64)
def make_plan(
    sampler: LinearSampler,
    octaves: int,
    flow: bool,
    options: SpeedUpOptions,
    learnt: Learnt | None = None,
) -> Plan:
    """What was learnt changes which calls are made and the weights, but not how many calls."""
    prior = surrogate_statistics(sampler, octaves, flow)
    simulator = Simulator(sampler, prior, flow)
    if learnt is None:
        closeness = 0.0 if options.calls else CLOSENESS[options.speed]
        return simulator.plan(
            Search(simulator).choose(options.most_calls(sampler.calls), closeness)
        )
    unlearnt = make_plan(sampler, octaves, flow, options)
    recorded, share = learnt.statistics(flow), LEARNT_SHARE * learnt.credence
    # Scaled so that the unlearnt plan errs alike on both, each then counts by its share.
    errors = [each.error_of(unlearnt) for each in (Simulator(sampler, recorded, flow), simulator)]
    if not 0 < errors[0] < float("inf") or not errors[1]:
        return unlearnt
    pooled = recorded.scaled(share**0.5 / errors[0]) + prior.scaled((1 - share) ** 0.5 / errors[1])
    search = Search(Simulator(sampler, pooled, flow))
    found = search.polish(unlearnt.real), search.choose(len(unlearnt.real))
    return search.simulator.plan(min(found, key=search.error))


def is_sound(plan: Plan, sampler: LinearSampler, octaves: int, flow: bool) -> bool:
    """Says whether a plan from elsewhere fits this sampler, and gives an image on the surrogate."""
    if (plan.calls, plan.uses_states) != (sampler.calls, sampler.adds_noise):
        return False
    simulator = Simulator(sampler, surrogate_statistics(sampler, octaves, flow), flow)
    own = make_plan(sampler, octaves, flow, SpeedUpOptions(calls=len(plan.real)))
    return simulator.error_of(plan) <= _MOST_ERROR_RATIO * simulator.error_of(own) + 1e-4
