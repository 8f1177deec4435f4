"""Makes the plan for a sampler: from the surrogate alone, or pooled with what was learnt."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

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
_USUAL_STEPS, _USUAL_SHIFT = 20, 3.0
# With more error than this on the surrogate, real models give another image, so a speed makes
# more calls than it otherwise may. Only samplers that add much noise come so far.
_ANOTHER_IMAGE = 0.15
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
        search, most = Search(simulator), options.most_calls(sampler.calls)
        if options.calls:
            return simulator.plan(search.choose(most))
        closeness = closeness_of(options.speed, sampler, octaves, flow)
        return simulator.plan(search.choose(most, closeness, _ANOTHER_IMAGE))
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


def closeness_of(speed: str, sampler: LinearSampler, octaves: int, flow: bool) -> float:
    """Returns the error on the surrogate that a speed allows.

    It is that of the commonest render, 20 Euler steps of a flow model, at this speed's most calls.
    A run with coarser steps may err as a whole render with such steps would, so that splitting a
    render between two samplers does not add calls.
    """
    strides = np.diff(np.unique(sampler.lambdas(flow).round(3)))
    # Whatever its shift, a whole run of n steps has no stride in λ much under 4/n.
    whole = max(round(4 / strides.min(initial=np.inf)), sampler.calls)
    return max(_error_of_euler(speed, n, octaves) for n in (min(whole, _USUAL_STEPS), _USUAL_STEPS))


@lru_cache
def _error_of_euler(speed: str, steps: int, octaves: int) -> float:
    euler = flow_euler(steps, _USUAL_SHIFT)
    search = Search(Simulator(euler, surrogate_statistics(euler, octaves, True), True))
    return search.error(search.choose(SpeedUpOptions(speed=speed).most_calls(steps)))


def flow_euler(steps: int, shift: float) -> LinearSampler:
    """Returns Euler's method on a flow model's evenly spaced, shifted times."""
    times = np.linspace(1, 0, steps + 1)
    sigmas = shift * times / (1 + (shift - 1) * times)
    # It adds each answer to x/σ with the weight 1/σₙ₊₁ − 1/σₙ, and ends on the last answer.
    response = np.tril(np.outer(sigmas, np.append(np.diff(1 / sigmas[:-1]), 0)), -1)
    response[-1, -1] = 1
    return LinearSampler(
        sigmas=sigmas, start=sigmas, response=response, noise=np.zeros((steps + 1, 0))
    )


def is_sound(plan: Plan, sampler: LinearSampler, octaves: int, flow: bool) -> bool:
    """Says whether a plan from elsewhere fits this sampler, and gives an image on the surrogate."""
    if (plan.calls, plan.uses_states) != (sampler.calls, sampler.adds_noise):
        return False
    simulator = Simulator(sampler, surrogate_statistics(sampler, octaves, flow), flow)
    own = make_plan(sampler, octaves, flow, SpeedUpOptions(calls=len(plan.real)))
    return simulator.error_of(plan) <= _MOST_ERROR_RATIO * simulator.error_of(own) + 1e-4
