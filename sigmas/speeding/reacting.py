"""Plans the rest of a run again after each call, from where the run is going to land."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..checks import Floats
from . import planning, surrogate
from .estimating import Estimate
from .learnt import Learnt
from .observing import Observer
from .options import SpeedUpOptions
from .plan import Calls, Outline, Plan
from .planning import Problem

# benchmarks/tuning/speed_up.py scores these. A run is planned as guided once its first prediction
# has this RMS, where an image has about 1, or a miss is this many times the guided surrogate's.
GUIDED_SIZE, GUIDED_MISS = 1.1, 1.0
# The run aims this many times closer than its ceiling.
MARGIN = 2.0
# Once that is out of reach, the rest may still add this share of it. The image may be another by
# then, but it must be a clean one.
SLACK = 0.3
# The first misses say little, so under `max_error` the error is taken as this many times as large,
# and a gap is at most so many times the longest so far, plus one. It leaves out at most so many of
# the calls that `balanced` would make.
WARINESS, GAP_GROWTH, MOST_PASSED = (4.0, 3.0, 2.0), 2, 1
# The surrogate has no term for guidance that changes between calls. Under a speed, what that adds
# counts this many times, so that such a run lands about as close as a plain one.
DRIFT_CAUTION = 4.5
# Fresh noise over a kept area is lost with each call that is left out, and no feedback restores
# it, so a miss then costs this many times as much.
RENOISED_SCALE = 2.5


class Planner:
    """`plan` holds the answers given so far, and the best way to go on.

    `problem` has the smooth surrogate. A plan that is `given` stays as it is, and only its error
    is estimated, unless the first prediction shows that it is another image's. `base` holds the
    calls that the options ask for, before any is added or dropped.
    """

    def __init__(
        self,
        problem: Problem,
        options: SpeedUpOptions,
        learnt: Learnt | None = None,
        given: Plan | None = None,
    ) -> None:
        self._options, self._learnt, self.is_fixed = options, learnt, given is not None
        self._smooth = self._problem = problem
        # The first prediction decides how the run sets out, so nothing is searched before it.
        self._start = Outline(real=(0,), is_learnt=bool(learnt))
        self.plan = given or planning.plan_of(problem, self._start)
        self.base: Calls = ()

    def react(self, call: int, seen: Observer) -> None:
        """Takes in what `call` has shown. The first that it hears of is the first real one."""
        is_first = not self.base
        if is_first and not (
            self.plan.fingerprints is None or seen.is_among(self.plan.fingerprints)
        ):
            self.plan, self.is_fixed = planning.plan_of(self._smooth, self._start), False
        outline, real, first_free = self.plan.outline, self.plan.real, call + 1
        is_switch = self._problem != self._smooth.guided and self._looks_guided(call, seen)
        if is_switch:
            self._problem, outline = self._smooth.guided, replace(outline, guided_from=first_free)
        if self.is_fixed or first_free == self.plan.calls:
            self.base = self.base or real
            return
        if is_first:
            real = self.base = self._set_out(call)
        elif is_switch:
            made = tuple(each for each in real if each < first_free)
            count = self._count_with_base(made, first_free)
            real = self.base = planning.best_rest(self._problem, made, first_free, count)
        # Under a limit the second call is real, whatever the first has shown.
        if self._options.ceiling and (seen.misses or not self._options.limit):
            real = self._within(self._options.ceiling, seen, real, first_free)
        self.plan = planning.plan_of(self._smooth, replace(outline, real=real), self._learnt)

    def error(self, seen: Observer, sizes: Floats) -> float | None:
        """Returns the worst image's distance from the ordinary one, as a share of its size."""
        if not seen.misses:
            return None
        distance = planning.fit_of(self._problem, self.plan.real).distance
        return float(self._estimate(seen, sizes).projected(distance).max())

    def _set_out(self, call: int) -> Calls:
        """`call` is the first that reached the network. A guider answered any before it."""
        problem, options = self._problem, self._options
        # Under a limit, a blind first gap could spend all of it.
        second = (call + 1,) if options.limit else ()
        start = SpeedUpOptions() if options.limit else replace(options, max_error=0.0)
        # Added noise that no real call takes out would stay in the image, as grain.
        last = (self.plan.calls - 1,) if options.ceiling and problem.sampler.adds_noise else ()
        real = planning.first_calls(problem, start, (*second, *last))
        if not call:
            return real
        made = (*range(call + 1), *second)
        return planning.best_rest(problem, made, len(made), min(len(real) + call, self.plan.calls))

    def _looks_guided(self, call: int, seen: Observer) -> bool:
        if self.base and call in seen.misses:
            expected = planning.fit_of(self._smooth.guided, self.plan.real).misses[call]
            return bool(
                seen.misses[call].mean() > GUIDED_MISS * expected * seen.openness * seen.unit
            )
        fault = surrogate.SMOOTH.fault * surrogate.error_scales(self._smooth.sampler.sigmas)[call]
        return not self.base and seen.first_size > GUIDED_SIZE * math.hypot(1, fault)

    def _estimate(self, seen: Observer, sizes: Floats) -> Estimate:
        expected = planning.fit_of(self._problem, self.plan.real).misses
        scale = self._problem.surrogate.error_scale * (RENOISED_SCALE if seen.is_renoised else 1.0)
        return Estimate.of(seen, expected, sizes, scale)

    def _wary(self, seen: Observer) -> Estimate:
        """Returns the estimate to plan by, which errs on the side of more calls."""
        estimate, misses = self._estimate(seen, seen.size), len(seen.misses)
        if self._options.limit:
            wariness = WARINESS[misses - 1] if misses <= len(WARINESS) else 1.0
            return replace(estimate, scale=wariness * estimate.scale)
        drift, per_answer = DRIFT_CAUTION * estimate.drift, DRIFT_CAUTION * estimate.per_answer
        return replace(estimate, drift=drift, per_answer=per_answer)

    def _within(self, ceiling: float, seen: Observer, real: Calls, first_free: int) -> Calls:
        """Returns the fewest calls that keep every image under the ceiling. `real` is the plan."""
        estimate, made = self._wary(seen), tuple(call for call in real if call < first_free)
        # An answer that goes straight into the image has nothing after it to put it right.
        stakes = seen.drift.reach / (1 - seen.drift.reach).clip(0.1)

        def projected(calls: Calls, distance: float) -> Floats:
            # A real call that ends a gap carries its feedback, which may mislead guidance too.
            exact = [call for call in calls if call - 1 in calls]
            return estimate.projected(
                distance, np.delete(stakes, [*range(first_free), *exact]).sum()
            )

        planned = projected(real, planning.fit_of(self._problem, real).distance)
        fewest, aim = self._fewest(real, made, first_free), ceiling / MARGIN
        if len(real) <= fewest and planned.max() <= aim:
            return real
        rungs = planning.ladder(self._problem, self.base, made, first_free)
        everything, least = list(rungs.items())[-1]
        allowed = np.hypot(projected(everything, least), SLACK * aim).clip(min=aim)
        may_stay = (planned <= allowed).all() and self._is_watched(real, made)
        for calls, distance in rungs.items():
            if may_stay and len(calls) >= len(real):
                return real
            is_enough = len(calls) >= fewest and (projected(calls, distance) <= allowed).all()
            if is_enough and self._is_watched(calls, made):
                moved = planning.improved(self._problem, calls, first_free)
                is_better = (projected(moved, distance) <= allowed).all()
                return moved if is_better and self._is_watched(moved, made) else calls
        return everything

    def _fewest(self, real: Calls, made: Calls, first_free: int) -> int:
        # Between real calls, nothing has been seen that could allow fewer.
        if made[-1] < first_free - 1:
            return len(real)
        # Under a speed, a call that was added is not taken from those to come.
        return 0 if self._options.limit else self._count_with_base(made, first_free)

    def _count_with_base(self, made: Calls, first_free: int) -> int:
        """Counts the calls of a run that goes on as `base` does."""
        return len(made) + sum(call >= first_free for call in self.base)

    def _is_watched(self, calls: Calls, made: Calls) -> bool:
        """Says whether misses would show in time what these calls cost."""
        if calls[-1] < self.base[-1]:
            return False
        if not self._options.limit:
            return True
        *before, gap = np.diff([*calls, self.plan.calls])[: len(made)]
        # A calm start says nothing of what comes later, so the run never strays far from `base`.
        passed = [call for call in self.base if made[-1] < call < made[-1] + gap]
        return gap <= GAP_GROWTH * max(before, default=0) + 1 and len(passed) <= MOST_PASSED
