"""Ranges of sigma in which a prompt, ControlNet or hook acts. None may be stepped over."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from ..noise.noise_schedule import NoiseSchedule, to_lambda

# The highest and the lowest sigma at which something acts, both included.
Window = tuple[float, float]


@dataclass(frozen=True)
class Windows:
    """The ranges that `simple` calls in, and its calls, which show that all can be met at once."""

    ranges: tuple[Window, ...] = ()
    usual_calls: tuple[float, ...] = ()
    flow: bool = False

    @classmethod
    def of(cls, ranges: Iterable[Window], schedule: NoiseSchedule, sigmas: Floats) -> Windows:
        """For a run with the ends and the step count of `sigmas`."""
        usual = simple_calls(schedule, sigmas[0], sigmas[-1], len(sigmas) - 1)
        # A range that holds the whole run needs no care.
        partial = {(high, low) for high, low in ranges if high < sigmas[0] or low > sigmas[-1]}
        met = sorted(window for window in partial if _inside(usual, window).any())
        return cls(tuple(met), tuple(usual.tolist()), schedule.flow)

    def met_by(self, calls: Floats) -> bool:
        return all(_inside(calls, window).any() for window in self.ranges)

    def meet(self, calls: Floats, first_may_move: bool = False) -> Floats:
        """Moves the nearest call into each range that has none, onto one of `simple`'s calls."""
        if not self.ranges:
            return calls
        calls, usual = calls.copy(), np.array(self.usual_calls)
        fixed = np.zeros(len(calls), dtype=bool)
        fixed[0] = not first_may_move
        while unmet := [w for w in self.ranges if not _inside(calls, w).any()]:
            targets = usual[_inside(usual, unmet[0])]
            # Clipped, so that the top of a flow model is near to the calls below it.
            here, there = (to_lambda(each, self.flow).clip(-8) for each in (calls, targets))
            distance = np.where(fixed[:, None], np.inf, np.abs(here[:, None] - there))
            call, target = np.unravel_index(distance.argmin(), distance.shape)
            calls[call], fixed[call] = targets[target], True
        return np.sort(calls)[::-1]


def _inside(calls: Floats, window: Window) -> np.ndarray:
    # In float32, as the hosts compare them.
    high, low = np.minimum(window, np.finfo(np.float32).max).astype(np.float32)
    rounded = calls.astype(np.float32)
    return (rounded <= high) & (rounded >= low)


def simple_calls(schedule: NoiseSchedule, first: float, last: float, steps: int) -> Floats:
    """Evenly spaced levels of the model's table, from `first` to one step above `last`."""
    table = schedule.table
    top, bottom = np.searchsorted(-table, [-first * (1 + 1e-6), -last * (1 + 1e-6)])
    levels = top + (bottom - top) * np.arange(steps) // steps
    calls = np.minimum(table[np.minimum(levels, len(table) - 1)], first)
    return np.append(first, calls[1:])
