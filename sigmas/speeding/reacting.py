"""Plans the rest of a run again after each call, from where the run is going to land."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..checks import Floats
from . import planning
from .estimating import Estimate
from .learnt import Learnt
from .observing import Observer
from .options import SpeedUpOptions
from .plan import Calls, Outline, Plan
from .planning import Problem

# benchmarks/tuning/speed_up.py fits these. A run is planned as guided once its first prediction,
# or a later miss, is this many times that on the guided surrogate.
GUIDED_SIZE, GUIDED_MISS = 0.85, 1.0
# The first misses say little, so the gaps to come are taken as this many times as costly.
WARINESS = 3.0, 2.0, 1.5
# The run aims this many times closer than its ceiling.
MARGIN = 1.3
# Once the ceiling is out of reach, the rest may make the error this many times larger.
SLACK = 1.1


class Planner:
    """`plan` holds the answers given so far, and the best way to go on.

    `problem` has the smooth surrogate. A plan that is `given` stays as it is, and only its error
    is estimated. `fewest_calls` is what the options ask for, before any are added.
    """

    def __init__(
        self,
        problem: Problem,
        options: SpeedUpOptions,
        learnt: Learnt | None = None,
        given: Plan | None = None,
    ) -> None:
        self._options, self._learnt, self._is_fixed = options, learnt, given is not None
        self._smooth = self._problem = problem
        # The first prediction decides how the run sets out, so nothing is searched before it.
        self.plan = given or planning.plan_of(problem, Outline(real=(0,), is_learnt=bool(learnt)))
        self.fewest_calls = len(self.plan.real)
        self._first_calls: Calls = ()

    def react(self, call: int, seen: Observer) -> None:
        """Takes in what `call` has shown."""
        outline, real, first_free = self.plan.outline, self.plan.real, call + 1
        made = tuple(each for each in real if each < first_free)
        is_switch = self._problem is self._smooth and self._looks_guided(call, seen)
        if is_switch:
            self._problem, outline = self._smooth.guided, replace(outline, guided_from=first_free)
        if self._is_fixed or first_free == self.plan.calls:
            return
        if not self._first_calls:
            real = self._set_out(call)
        elif is_switch:
            real = planning.best_rest(self._problem, made, first_free, len(real))
        if self._options.ceiling and (estimate := self._estimate(call, seen, seen.size)):
            wariness = (*WARINESS, 1.0)[min(len(seen.misses) - 1, len(WARINESS))]
            estimate = replace(estimate, scale=wariness * estimate.scale)
            real = self._within(self._options.ceiling, estimate, real, made, first_free)
        self.plan = planning.plan_of(self._smooth, replace(outline, real=real), self._learnt)

    def error(self, seen: Observer, sizes: Floats) -> float | None:
        """Returns the worst image's distance from the ordinary one, as a share of its size."""
        estimate = self._estimate(self.plan.calls, seen, sizes)
        return None if estimate is None else float(estimate.spent.max())

    def _set_out(self, call: int) -> Calls:
        """`call` is the first that reached the network. A guider answered any before it."""
        problem, options, calls = self._problem, self._options, self.plan.calls
        # Under a limit, a blind first gap could spend all of it.
        second = (call + 1,) if options.limit else ()
        start = SpeedUpOptions() if options.limit else replace(options, max_error=0.0)
        real = self._first_calls = planning.first_calls(problem, start, second)
        if call:
            made = (*range(call + 1), *second)
            real = planning.best_rest(problem, made, len(made), min(len(real) + call, calls))
        self.fewest_calls = 0 if options.limit else len(real)
        return real

    def _looks_guided(self, call: int, seen: Observer) -> bool:
        guided = self._smooth.guided
        if call in seen.misses:
            expected = GUIDED_MISS * planning.misses_of(guided, self.plan.real)[call]
            return bool(seen.misses[call].mean() > expected * seen.openness)
        expected = GUIDED_SIZE * planning.simulator_of(guided).sizes[call]
        return call == min(seen.sizes) and bool(seen.open_size > expected)

    def _estimate(self, call: int, seen: Observer, sizes: Floats) -> Estimate | None:
        if not seen.misses:
            return None
        return Estimate.of(seen, planning.expectation(self._problem, self.plan.real), call, sizes)

    def _within(
        self, ceiling: float, estimate: Estimate, real: Calls, made: Calls, first_free: int
    ) -> Calls:
        """Returns the fewest calls that keep every image under the ceiling. `real` is the plan."""
        problem, calls = self._problem, self.plan.calls
        allowed = np.maximum(ceiling / MARGIN, SLACK * estimate.spent)

        def is_within(rest: Calls, variance: float) -> bool:
            forecasts = calls - first_free - (len(rest) - len(made))
            return bool((estimate.projected(variance, forecasts) <= allowed).all())

        is_good = is_within(real, planning.expectation(problem, real).variances[first_free:].sum())
        # Between real calls, nothing has been seen that could allow fewer.
        if is_good and (len(real) <= self.fewest_calls or made[-1] < first_free - 1):
            return real
        rungs = planning.ladder(problem, self._first_calls, made, first_free)
        everything, least = list(rungs.items())[-1]
        for rest, distance in rungs.items():
            if is_good and len(rest) >= len(real):
                return real
            if len(rest) >= self.fewest_calls and is_within(rest, distance**2 - least**2):
                return planning.improved(problem, rest, first_free)
        return everything
