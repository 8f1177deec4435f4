"""The paper's knobs, and the presets that name a full set of them."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields, replace
from typing import Any

from ..checks import Order, check_choice, check_number, check_order
from ..solvers.polynomials import POLYNOMIALS

STARTS = ("uniform_t", "uniform_lambda", "edm", "quadratic")
OBJECTIVES = ("released", "printed", "none")
# A preset, and its objective, that has none of the paper's knobs.
ROBUST = "robust"


@dataclass(frozen=True)
class Options:
    """docs/api.md describes each field."""

    p: float = 2.0
    start: str = "uniform_t"
    order: Order = 3
    polynomial: str = "lagrange"
    objective: str = "released"
    min_step: float = 0.15

    def __post_init__(self) -> None:
        check_choice("start", self.start, STARTS)
        check_choice("polynomial", self.polynomial, POLYNOMIALS)
        check_choice("objective", self.objective, (*OBJECTIVES, ROBUST))
        # Normalised, so that 2 and 2.0 share a cache key.
        object.__setattr__(self, "p", check_number("p", self.p, 0, 8))
        object.__setattr__(self, "min_step", check_number("min_step", self.min_step, 0, 10))
        object.__setattr__(self, "order", check_order(self.order))


# Shared workflows depend on these: a better schedule gets a new name.
PAPER_PRESETS = {
    "paper": Options(),
    "paper_pixel": Options(p=1, start="uniform_lambda"),
}
PRESETS = {**PAPER_PRESETS, ROBUST: Options(objective=ROBUST)}


def resolve_options(preset: str, **changes: Any) -> Options:
    """The preset, with every change that is not None."""
    for name in changes:
        check_choice("option", name, [field.name for field in fields(Options)])
    given = {name: value for name, value in changes.items() if value is not None}
    options = replace(PRESETS[check_choice("preset", preset, PRESETS)], **given)
    if options.objective == ROBUST and options != PRESETS[ROBUST]:
        raise ValueError(
            f"The preset robust has no options, and was given {', '.join(given)}. "
            "Leave them out, or use the preset paper."
        )
    return options


def parse_order(text: str) -> Order | None:
    """Reads "3" as the highest order, "1, 2, 2, 1" as one for each step, and blank as None."""
    words = re.findall(r"[^\s,;\[\]()]+", text)
    if not all(word.isdecimal() and len(word) < 5 for word in words):
        raise ValueError(f"order is {text[:40]!r}; use 1, 2 or 3, or a list such as 1, 2, 2, 1.")
    orders = [int(word) for word in words]
    return check_order(orders[0] if len(orders) == 1 else orders) if orders else None
