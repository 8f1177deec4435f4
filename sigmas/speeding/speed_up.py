"""What Speed Up has learnt for one setting, and how many calls it then makes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..checks import check_choice, check_integer
from ..solvers.shortcut import Shortcut

# Each speed makes this many calls for each square root of the sampler's own. `fast` has one
# more than every tuning model needs for 30 dB; benchmarks/tuning/speed_up.py prints that.
SPEEDS = {"gentle": 3.0, "balanced": 2.2, "fast": 1.3}
DEFAULT_SPEED = "balanced"
# With fewer calls there is none to spare, and with more the records would grow too large.
FEWEST_CALLS, MOST_CALLS = 4, 160
# Beyond this error, an image is visibly another.
VISIBLE = 0.2


@dataclass(frozen=True, kw_only=True)
class Pace:
    """What the user asks for. `calls`, unless it is 0, overrides `speed`."""

    speed: str = DEFAULT_SPEED
    calls: int = 0

    def __post_init__(self) -> None:
        check_choice("speed", self.speed, SPEEDS)
        check_integer("calls", self.calls, 0, 10_000)

    def wanted(self, calls: int) -> int:
        """Of a sampler's `calls`."""
        return min(self.calls or round(SPEEDS[self.speed] * math.sqrt(calls)), calls)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rung:
    """`error` is the distance to expect from the ordinary render, as a share of its size.

    It `is_measured` if a real run, on a noise that was not fitted, landed at least as near.
    """

    shortcut: Shortcut
    error: float
    motion: tuple[float, ...]
    is_measured: bool = False

    @property
    def calls(self) -> int:
        return len(self.shortcut.kept)


@dataclass(frozen=True, eq=False, kw_only=True)
class SpeedUp:
    """A shortcut for each number of calls, the fewest first, so that any pace is served at once."""

    calls: int
    rungs: tuple[Rung, ...]
    key: Mapping[str, Any] = field(default_factory=dict)
    about: Mapping[str, Any] = field(default_factory=dict)

    def rung(self, pace: Pace) -> Rung | None:
        """None if every call must be made."""
        enough = (rung for rung in self.rungs if rung.calls >= pace.wanted(self.calls))
        return next((rung for rung in enough if pace.calls or rung.error <= VISIBLE), None)
