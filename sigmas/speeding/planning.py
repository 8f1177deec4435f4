"""Plans on a surrogate. Every function is pure and remembers its results, since renders repeat."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from . import surrogate as constants
from .choosing import Search
from .learnt import Learnt
from .options import SpeedUpOptions
from .plan import Calls, Outline, Plan
from .reading import LinearSampler
from .simulating import Fit, Horizons, Simulator, near_horizons
from .surrogate import Surrogate, surrogate_statistics

_USUAL_STEPS, _USUAL_SHIFT = 20, 3.0
# The most that what was learnt counts, beside the surrogate.
LEARNT_SHARE = 0.5
# A plan from elsewhere may err this many times as much on the surrogate as our own.
_MOST_ERROR_RATIO = 6
_MOST_RUNGS = 16


@dataclass(frozen=True, kw_only=True)
class Problem:
    """All that a plan depends on before the run starts.

    `borders` are the calls at which a prompt, ControlNet or hook begins or ends. `poll` is called
    often while planning, and may raise to cancel.
    """

    sampler: LinearSampler
    octaves: int
    flow: bool
    # The constants for a sampler that adds no noise, and for one that does.
    surrogates: tuple[Surrogate, Surrogate]
    borders: Calls = ()
    horizons: Horizons = near_horizons
    poll: Callable[[], object] = field(default=lambda: None, compare=False)

    @property
    def surrogate(self) -> Surrogate:
        return self.surrogates[self.sampler.adds_noise]

    @property
    def guided(self) -> Problem:
        """One set of constants serves every sampler that adds noise."""
        if self.sampler.adds_noise:
            return self
        return replace(self, surrogates=(constants.GUIDED, constants.NOISY))

    @property
    def required(self) -> Calls:
        """The last prediction of a run that ends in noise is an output too, so it is a real one."""
        last = [self.sampler.calls - 1] if self.sampler.ends_in_noise else []
        return tuple(sorted({0, *self.borders, *last}))


@lru_cache(8)
def simulator_of(problem: Problem, learnt: Learnt | None = None) -> Simulator:
    """With something learnt, it simulates the surrogate and the recorded renders together."""
    sampler, flow, surrogate = problem.sampler, problem.flow, problem.surrogate
    prior = surrogate_statistics(surrogate, sampler, problem.octaves, flow, problem.borders)
    if learnt is None:
        return Simulator(sampler, prior, flow, surrogate, problem.horizons, problem.poll)
    unlearnt, recorded = simulator_of(problem), learnt.statistics(flow)
    # Scaled so that a plan with every third call errs alike on both, each then counts by its share.
    usual = tuple(sorted({*problem.required, *range(1, sampler.calls, 3)}))
    answers, alone = unlearnt.fit(usual).answers, Simulator(sampler, recorded, flow, surrogate)
    errors = [float(each.errors([usual], answers)[0]) for each in (alone, unlearnt)]
    if not 0 < errors[0] < math.inf or not errors[1]:
        return unlearnt
    share = LEARNT_SHARE * learnt.confidence
    pooled = recorded.scaled(share**0.5 / errors[0]) + prior.scaled((1 - share) ** 0.5 / errors[1])
    return Simulator(sampler, pooled, flow, surrogate, problem.horizons, problem.poll)


@lru_cache(64)
def first_calls(
    problem: Problem, options: SpeedUpOptions, required: Calls = (), limit: float = math.inf
) -> Calls:
    """Returns the calls that a run sets out with. `limit` is as `Search.choose` takes it."""
    search = Search(simulator_of(problem), tuple(sorted({*problem.required, *required})))
    most = options.most_calls(problem.sampler.calls)
    if options.calls:
        return search.choose(most)
    return search.choose(most, _closeness(options.speed, problem), limit)


@lru_cache(256)
def best_rest(problem: Problem, made: Calls, first_free: int, count: int) -> Calls:
    """Returns the best `count` calls in all, of which those before `first_free` are `made`."""
    return _search(problem, made, first_free).choose(count)


@lru_cache(1024)
def improved(problem: Problem, real: Calls, first_free: int) -> Calls:
    """Makes two moves of the calls that are still to come, if they help."""
    search = _search(problem, tuple(call for call in real if call < first_free), first_free)
    return search.improve(search.improve(real))


def _search(problem: Problem, made: Calls, first_free: int) -> Search:
    coming = [call for call in problem.required if call >= first_free]
    return Search(simulator_of(problem), (*made, *coming), first_free)


@lru_cache(1024)
def ladder(problem: Problem, like: Calls, made: Calls, first_free: int) -> dict[Calls, float]:
    """Returns ways to go on, from the fewest calls to all of them, and the distance of each.

    In each, the calls to come are spread as those of `like` are, up to its last.
    """
    calls = problem.sampler.calls
    knots, room = np.array(like), calls - first_free
    start = np.interp(first_free - 1, knots, np.arange(len(knots)))
    counts = np.geomspace(1, room + 1, _MOST_RUNGS).round() - 1 if room > _MOST_RUNGS else None
    rungs = []
    for count in range(room + 1) if counts is None else np.unique(counts).astype(int):
        shares = np.linspace(start, len(like) - 1, count + 1)[1:]
        places = np.interp(shares, np.arange(len(knots)), knots).round() - np.arange(count)
        places = np.maximum.accumulate(places.clip(first_free, calls - count)) + np.arange(count)
        coming = {*map(int, places), *(call for call in problem.required if call >= first_free)}
        rungs.append((*made, *sorted(coming)))
    return dict(zip(rungs, simulator_of(problem).distances(rungs).tolist(), strict=True))


@lru_cache(256)
def plan_of(problem: Problem, outline: Outline, learnt: Learnt | None = None) -> Plan:
    """Fits the weights. What was learnt changes only those of the answers."""
    real, switch = outline.real, outline.guided_from
    fit = fit_of(problem, real)
    answers = simulator_of(problem, learnt).fit(real).answers if learnt else fit.answers
    forecasts = fit.forecasts
    if switch:
        forecasts = np.vstack([forecasts[:switch], fit_of(problem.guided, real).forecasts[switch:]])
        answers = simulator_of(problem.guided, learnt).fit(real, answers[:switch]).answers
    return Plan(outline=outline, answers=answers, forecasts=forecasts, borders=problem.borders)


@lru_cache(1024)
def fit_of(problem: Problem, real: Calls) -> Fit:
    return simulator_of(problem).fit(real)


def is_sound(plan: Plan, problem: Problem) -> bool:
    """Says whether a plan from elsewhere fits this sampler, and gives an image on the surrogate."""
    sampler = problem.sampler
    if (plan.calls, plan.uses_states) != (sampler.calls, sampler.adds_noise):
        return False
    simulator = simulator_of(problem)
    theirs, ours = simulator.errors([plan.real], plan.answers), simulator.errors([plan.real])
    return bool(theirs[0] <= _MOST_ERROR_RATIO * ours[0] + 0.01)


def _closeness(speed: str, problem: Problem) -> float:
    """Returns the error on the surrogate that a speed allows.

    It is that of the commonest render, 20 Euler steps of a flow model, at this speed's most calls.
    A run with coarser steps may err as a whole render with such steps would, so that splitting a
    render between two samplers does not add calls.
    """
    sampler = problem.sampler
    strides = np.diff(np.unique(sampler.lambdas(problem.flow).round(3)))
    # Whatever its shift, a whole run of n steps has no stride in λ much under 4/n.
    whole = max(round(4 / strides.min(initial=np.inf)), sampler.calls)
    errors = []
    for steps in {min(whole, _USUAL_STEPS), _USUAL_STEPS}:
        euler = flow_euler(steps, _USUAL_SHIFT)
        usual = replace(problem, sampler=euler, flow=True, borders=())
        real = first_calls(
            usual, SpeedUpOptions(calls=SpeedUpOptions(speed=speed).most_calls(steps))
        )
        errors.append(float(simulator_of(usual).errors([real])[0]))
    return max(errors)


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
