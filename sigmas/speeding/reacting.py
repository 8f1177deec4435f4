"""Plans the rest of a run again after each call, from where the run is going to land."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..checks import Floats
from .estimating import Estimate
from .learnt import Learnt
from .observing import Observer
from .options import SpeedUpOptions
from .plan import Calls, Outline, Plan
from .planning import (
    Problem,
    best_rest,
    expectation,
    first_calls,
    improved,
    ladder,
    plan_of,
    simulator_of,
)

# benchmarks/tuning/speed_up.py fits these. A run goes on as smooth if its first, second or third
# miss brings their mean under this share of those on the guided surrogate.
SMOOTH_BELOW = 0.0, 0.0, 0.6
# The first misses say little, so the gaps to come are taken as this many times as costly.
WARINESS = 3.0, 2.0, 1.5
# The run aims this many times closer than its ceiling.
MARGIN = 1.3
# Once the ceiling is out of reach, the rest may make the error this many times larger.
SLACK = 1.1


class Planner:
    """`plan` holds the answers given so far, and the best way to go on.

    A plan that is `given` stays as it is, and only its error is estimated.
    """

    def __init__(
        self,
        problem: Problem,
        options: SpeedUpOptions,
        learnt: Learnt | None = None,
        given: Plan | None = None,
    ) -> None:
        self.options, self._learnt, self._is_fixed = options, learnt, given is not None
        self._guided = self._problem = problem
        if given is None:
            # Under a limit, a blind first gap could spend all of it.
            second = (1,) if options.limit and problem.sampler.calls > 1 else ()
            start = SpeedUpOptions() if options.limit else replace(options, max_error=0.0)
            outline = Outline(real=first_calls(problem, start, second), is_learnt=bool(learnt))
            given = plan_of(problem, outline, learnt)
        self.plan, self._first_calls = given, given.real
        self.fewest_calls = 0 if options.limit else len(given.real)

    def react(self, call: int, seen: Observer) -> None:
        """Takes in what `call` has shown."""
        real, first_free = self.plan.real, call + 1
        made = tuple(each for each in real if each < first_free)
        has_switched = (
            call in seen.misses and self._problem is self._guided and self._is_smooth(seen)
        )
        if has_switched:
            self._problem = self._guided.smooth
        if self._is_fixed or first_free == self.plan.calls:
            return
        outline = self.plan.outline
        if has_switched:
            real = best_rest(self._problem, made, first_free, len(real))
            outline = replace(outline, smooth_from=first_free)
        if self.options.ceiling and (estimate := self._estimate(call, seen, seen.size)):
            wariness = (*WARINESS, 1.0)[min(len(seen.misses) - 1, len(WARINESS))]
            estimate = replace(estimate, scale=wariness * estimate.scale)
            real = self._within(self.options.ceiling, estimate, real, made, first_free)
        self.plan = plan_of(self._guided, replace(outline, real=real), self._learnt)

    def start_at(self, call: int) -> None:
        """A guider has answered the calls before this one by itself."""
        if not self._is_fixed:
            self.fewest_calls += call if self.fewest_calls else 0
            made, count = (*range(call + 1),), len(self.plan.real) + call
            real = best_rest(self._problem, made, call + 1, count)
            self.plan = plan_of(self._guided, replace(self.plan.outline, real=real), self._learnt)

    def error(self, seen: Observer, sizes: Floats) -> float | None:
        """Returns the worst image's distance from the ordinary one, as a share of its size."""
        estimate = self._estimate(self.plan.calls, seen, sizes)
        return None if estimate is None else float(estimate.spent.max())

    def _estimate(self, call: int, seen: Observer, sizes: Floats) -> Estimate | None:
        return Estimate.of(seen, expectation(self._problem, self.plan.real), call, sizes)

    def _is_smooth(self, seen: Observer) -> bool:
        if len(seen.misses) > len(SMOOTH_BELOW):
            return False
        expected = expectation(self._guided, self.plan.real).misses
        expected = expected / simulator_of(self._guided).sizes
        shares = [miss / seen.sizes[call] / expected[call] for call, miss in seen.misses.items()]
        return bool(np.exp(np.log(shares).mean()) < SMOOTH_BELOW[len(shares) - 1])

    def _within(
        self, ceiling: float, estimate: Estimate, real: Calls, made: Calls, first_free: int
    ) -> Calls:
        """Returns the fewest calls that keep every image under the ceiling. `real` is the plan."""
        problem, calls = self._problem, self.plan.calls
        allowed = np.maximum(ceiling / MARGIN, SLACK * estimate.spent)

        def is_within(rest: Calls, variance: float) -> bool:
            forecasts = calls - first_free - (len(rest) - len(made))
            return bool((estimate.projected(variance, forecasts) <= allowed).all())

        is_good = is_within(real, expectation(problem, real).variances[first_free:].sum())
        # Between real calls, nothing has been seen that could allow fewer.
        if is_good and (len(real) <= self.fewest_calls or made[-1] < first_free - 1):
            return real
        rungs = ladder(problem, self._first_calls, made, first_free)
        everything = list(rungs)[-1]
        for rest, distance in rungs.items():
            if is_good and len(rest) >= len(real):
                return real
            if len(rest) >= self.fewest_calls and is_within(
                rest, distance**2 - rungs[everything] ** 2
            ):
                return improved(problem, improved(problem, rest, first_free), first_free)
        return everything
