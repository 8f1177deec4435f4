"""What Speed Up did in one run of a sampler, as data and as the line that the user reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

# From this distance on, details of the image differ, and from the next, the image is another.
DETAILS_DIFFER, IMAGE_DIFFERS = 0.08, 0.25

Source = Literal["surrogate", "learnt", "image"]
_SOURCES = {"learnt": "Uses what was learnt.", "image": "Uses the image's plan."}


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The sampler asked for `ordinary_calls` predictions, and those in `real` reached the network.

    `error` estimates the RMS distance from the ordinary latent, as a share of that latent's RMS.
    It is None if there is no estimate. `source` says where the plan came from, and `rule` is the
    version of the rule that made it. A run that was left as it is has a `reason`, which is worded
    to follow "because". `notes` and `warnings` are whole sentences.
    """

    ordinary_calls: int
    real: tuple[int, ...]
    error: float | None = None
    max_error: float | None = None
    has_learnt: bool = False
    source: Source | None = None
    rule: int | None = None
    reason: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def ordinary(cls, calls: int, **facts: Any) -> Outcome:
        """Returns the outcome of a run in which every call reached the network."""
        return cls(ordinary_calls=calls, real=tuple(range(calls)), error=0.0, **facts)

    @property
    def calls(self) -> int:
        return len(self.real)

    @property
    def is_over_limit(self) -> bool:
        """Whether `max_error` was missed by the estimate, or there is no estimate to hold to it."""
        return self.max_error is not None and (self.error is None or self.error > self.max_error)

    @property
    def is_warning(self) -> bool:
        return bool(self._all_warnings)

    @property
    def headline(self) -> str:
        """The calls and the estimate, such as "10 of 20 calls, about 2% off"."""
        counts = f"{self.calls} of {self.ordinary_calls} calls"
        if self.error is None or self.calls == self.ordinary_calls:
            return counts
        return f"{counts}, {percent_off(self.error, 'about ')}"

    def __str__(self) -> str:
        unchanged = [f"Unchanged, because {self.reason}."] if self.reason else []
        source = [_SOURCES[self.source]] if self.source in _SOURCES else []
        sentences = *unchanged, *self._all_warnings, *source, *self.notes
        return " ".join([f"{self.headline}.", *sentences])

    def as_data(self) -> dict[str, Any]:
        """Returns the same facts as JSON values, for a saved image and for API clients."""
        return {
            "text": str(self),
            "calls": self.calls,
            "ordinary_calls": self.ordinary_calls,
            "real_calls": list(self.real),
            "error": None if self.error is None else float(f"{self.error:.3g}"),
            "max_error": self.max_error,
            "is_over_limit": self.is_over_limit,
            "has_learnt": self.has_learnt,
            "source": self.source,
            "rule": self.rule,
            "is_warning": self.is_warning,
        }

    @property
    def _all_warnings(self) -> tuple[str, ...]:
        if self.is_over_limit:
            verb = "may have been" if self.error is None else "was"
            return f"max_error {self.max_error:g} {verb} missed.", *self.warnings
        if self.max_error or self.error is None or self.error < DETAILS_DIFFER:
            return self.warnings
        if self.error < IMAGE_DIFFERS:
            return "Details will differ from the ordinary image.", *self.warnings
        return "Expect a visibly different image.", *self.warnings


def percent_off(error: float, qualifier: str = "") -> str:
    """Words a share such as 0.021 as "2.1% off", or with a qualifier as "about 2% off"."""
    if error < 0.001:
        return "under 0.1% off"
    # An estimate is good to a factor of about two, so a second digit would claim too much.
    digits = 1 if qualifier and error < 0.1 else 2
    return f"{qualifier}{float(f'{100 * error:.{digits}g}'):g}% off"
