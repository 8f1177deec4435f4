"""What the user asks of Speed Up."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..checks import check_choice, check_integer, check_number

OFF, LEARN = "off", "learn"
DEFAULT_SPEED = "balanced"
# A speed makes at most this many calls for each square root of the sampler's own.
MOST_CALLS_PER_ROOT = {"gentle": 3.0, "balanced": 2.2, "fast": 1.3}
# It makes more only if the image would otherwise be further off than this.
CEILINGS = {"gentle": 0.1, "balanced": 0.2, "fast": 0.3}
SPEEDS = (*MOST_CALLS_PER_ROOT, OFF, LEARN)
# The second real call is the first that can be held against a forecast.
FEWEST_CALLS = 2


@dataclass(frozen=True, kw_only=True)
class SpeedUpOptions:
    """`max_error` overrules a `speed` of gentle, balanced or fast, and `calls` overrules both.

    Each of the two is off at 0.
    """

    speed: str = DEFAULT_SPEED
    calls: int = 0
    max_error: float = 0.0

    def __post_init__(self) -> None:
        check_choice("speed", self.speed, SPEEDS)
        # NumPy's numbers become plain ones, which can be stored as JSON.
        object.__setattr__(self, "calls", check_integer("calls", self.calls, 0, 10_000))
        object.__setattr__(self, "max_error", check_number("max_error", self.max_error, 0, 1))

    @property
    def limit(self) -> float | None:
        """The user's own limit on the error, if one acts."""
        return float(self.max_error) if self.max_error and not self.calls else None

    @property
    def ceiling(self) -> float | None:
        """The error that the run makes more calls to stay under. An exact number has none."""
        return None if self.calls else self.limit or CEILINGS[self.speed]

    def __str__(self) -> str:
        return str(self.calls or self.limit or self.speed)

    def most_calls(self, ordinary_calls: int) -> int:
        """Returns the most real calls that a plan may make, of the sampler's own."""
        wanted = self.calls or round(MOST_CALLS_PER_ROOT[self.speed] * math.sqrt(ordinary_calls))
        return min(max(wanted, FEWEST_CALLS), ordinary_calls)

    def why_every_call(self, ordinary_calls: int) -> str:
        """Says why a run has no call to spare, in words that follow "because"."""
        if self.calls:
            return f"calls is {self.calls}, and this run has only {ordinary_calls}. Lower it"
        if self.limit:
            return f"max_error {self.limit:g} leaves no call to spare. Raise it"
        remedy = "It needs more steps" if self.speed == "fast" else "Try fast, or set calls"
        return f"at the speed {self.speed} this run has no call to spare. {remedy}"
