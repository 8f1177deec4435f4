"""Chooses which calls reach the network, by the simulated error in the image."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .plan import Calls
from .simulating import Simulator

# The work that one search may do, in runs × calls × coordinates. It is about two seconds' worth,
# but is not timed, since a plan must be the same on any machine.
_BUDGET = 4e7
_RUNS_AT_ONCE = 48


class Search:
    """Adds the call that helps most, and then moves calls for as long as that helps.

    Every set of calls that it tries has those in `required`, and no other before `first_free`.
    """

    def __init__(self, simulator: Simulator, required: Calls, first_free: int = 1) -> None:
        self.simulator, self.calls = simulator, simulator.calls
        self._required, self._first_free = required, first_free
        self._errors: dict[Calls, float] = {}
        self._most_runs = _BUDGET / simulator.cost

    def choose(self, most: int, closeness: float = 0.0, limit: float = math.inf) -> Calls:
        """Returns the fewest calls whose error is within `closeness`, and no more than `most`.

        It goes beyond `most` only for as long as the error is above `limit`.
        """
        real = self._required
        # The second real call is the first that can be held against a forecast.
        while self._gaps(real) and (
            len(real) < 2 or self.error(real) > (closeness if len(real) < most else limit)
        ):
            real = self._add_one(real)
            real = self.improve(real) if self._has_budget(0.7) else real
        while self._has_budget(1) and (moved := self.improve(real)) != real:
            real = moved
        return real

    def improve(self, real: Calls) -> Calls:
        """Makes the move that helps most, if any does."""
        return self._best([real, *self._moves(real)])

    def error(self, real: Calls) -> float:
        return self._errors[self._best([real])]

    def _has_budget(self, share: float) -> bool:
        return len(self._errors) < share * self._most_runs

    def _gaps(self, real: Calls) -> list[tuple[int, int]]:
        """Returns the calls on either side of each stretch in which a call may be added."""
        starts = (max(call, self._first_free - 1) for call in real)
        return [(a, b) for a, b in zip(starts, (*real[1:], self.calls), strict=True) if b - a > 1]

    def _add_one(self, real: Calls) -> Calls:
        gaps = self._gaps(real)
        if not self._has_budget(0.85):
            gaps = [max(gaps, key=lambda gap: gap[1] - gap[0])]
        places = {(a + b) // 2 for a, b in gaps}
        if self._has_budget(0.85):
            places |= {gaps[0][0] + 1, gaps[-1][1] - 1}
        return self._best(tuple(sorted([*real, place])) for place in sorted(places))

    def _moves(self, real: Calls) -> list[Calls]:
        """Moves one call by a place or by a third of the way to its neighbour, or all after it."""
        moves, bounds = [], (*real, self.calls)
        for at in range(1, len(real)):
            for way in (-1, 1):
                if min(real[at], real[at] + way) < self._first_free:
                    continue
                room = abs(max(bounds[at + way], self._first_free - 1) - real[at]) - 1
                for stride in {min(room, 1), room // 3} - {0}:
                    moves.append((*real[:at], real[at] + way * stride, *real[at + 1 :]))
                if real[at] + way > real[at - 1] and real[-1] + way < self.calls:
                    moves.append((*real[:at], *(call + way for call in real[at:])))
        return [each for each in moves if {*self._required} <= {*each}]

    def _best(self, sets: Iterable[Calls]) -> Calls:
        tried = list(dict.fromkeys(sets))
        new = [real for real in tried if real not in self._errors]
        for first in range(0, len(new), _RUNS_AT_ONCE):
            some = new[first : first + _RUNS_AT_ONCE]
            errors = np.nan_to_num(self.simulator.errors(some), nan=np.inf)
            self._errors.update(zip(some, errors.tolist(), strict=True))
        return min(tried, key=self._errors.__getitem__)
