"""A plan: which calls reach the network, and how every call is answered."""

from __future__ import annotations

from dataclasses import dataclass

from ..checks import Floats

# The version of all that decides a plan. Reports and images name it.
RULE = 2
# An answer is a mix of these terms: the newest real predictions, newest first, and, if the sampler
# adds noise, x now and x at the last real call.
HISTORY = 5
STATE_NOW, STATE_THEN = HISTORY, HISTORY + 1

Calls = tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class Outline:
    """What a run decided, from which its weights can be fitted again.

    The calls in `real` reach the network, and the first always does. From the call `guided_from`
    on, unless that is 0, the weights are for a strongly guided model.
    """

    real: Calls
    guided_from: int = 0
    is_learnt: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The weights for a sampler's N calls.

    `answers` is (N, terms), and mixes each call's answer. `forecasts` is (N, terms) too, and mixes
    the best guess of each call's prediction from the real calls before it. At the calls in
    `borders`, the weights expect the predictions to jump, as when one prompt gives way to another.
    `fingerprints` has a few random projections of each image's first prediction.
    """

    outline: Outline
    answers: Floats
    forecasts: Floats
    borders: Calls = ()
    rule: int = RULE
    fingerprints: Floats | None = None

    @property
    def real(self) -> Calls:
        return self.outline.real

    @property
    def calls(self) -> int:
        return len(self.answers)

    @property
    def uses_states(self) -> bool:
        return self.answers.shape[1] > HISTORY
