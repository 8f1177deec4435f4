"""A plan: which calls reach the network, and how every call is answered."""

from __future__ import annotations

from dataclasses import dataclass

from ..checks import Floats

# An answer is a mix of these terms: the newest real predictions, newest first, and, if the sampler
# adds noise, x now and x at the last real call.
HISTORY = 5
STATE_NOW, STATE_THEN = HISTORY, HISTORY + 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Of a sampler's N calls, those in `real` reach the network. The first always does.

    `answers` is (N, terms), and mixes each call's answer. `forecasts` is (N, terms) too, and mixes
    the best guess of each call's prediction from the real calls before it. `error_per_miss` is
    (N,): times the RMS miss of a real call's forecast, it estimates the RMS error in the result.
    It is 0 at calls that tell nothing of that.
    """

    real: tuple[int, ...]
    answers: Floats
    forecasts: Floats
    error_per_miss: Floats

    @property
    def calls(self) -> int:
        return len(self.answers)

    @property
    def uses_states(self) -> bool:
        return self.answers.shape[1] > HISTORY
