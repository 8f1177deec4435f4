"""What Speed Up has learnt for one setting, and how many calls it then makes."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..checks import check_choice, check_integer
from ..legacy.speed_ups import Format3SpeedUp as SpeedUp
from ..legacy.speed_ups import Rung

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

    def rung(self, learnt: SpeedUp) -> Rung | None:
        plan = learnt.plan_for(self.speed, self.calls)
        return plan.rungs[0] if plan else None
