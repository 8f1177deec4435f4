"""What calibration and Speed Up share: where a run's plan comes from, and in which order.

The plan that came with an image is tried first, and then what is stored for the setting. A choice
depends on the run, the image and the cache folder alone, and never on what this process ran before.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..store.carried import Carried
from ..store.choosing import Found, find
from .image_plans import find_plan
from .run import Run

# Says why a calibration or speed-up cannot serve a run although its key is near, if it cannot.
Misfit = Callable[[Any], str | None]


@dataclass(frozen=True, kw_only=True)
class Choice:
    """At most one of `carried` and `found` is set. `remarks` tell of an image's unused plan."""

    carried: Carried | None = None
    found: Found | None = None
    remarks: tuple[str, ...] = ()

    @property
    def learnt(self) -> Any:
        """The calibration, speed-up or plan to use, or None if nothing learnt serves."""
        if self.carried:
            return self.carried.learnt
        return self.found.entry.learnt if self.found else None


def choose(run: Run, misfit: Misfit, speed: str = "") -> Choice:
    """`speed` is what Speed Up was asked for, and is empty for a calibrated run."""
    choice = from_image(run, misfit, speed)
    return choice if choice.carried else Choice(found=in_store(run, misfit), remarks=choice.remarks)


def from_image(run: Run, misfit: Misfit, speed: str = "") -> Choice:
    carried, cause = find_plan(run, speed, misfit)
    remarks = (f"The image's plan was passed over: {cause}.",) if cause else ()
    return Choice(carried=carried, remarks=remarks)


def in_store(run: Run, misfit: Misfit) -> Found | None:
    """With nothing of its kind stored, a run needs no key, and its checkpoint is not read."""
    if not run.host.cache.holds(run.options.kind) or run.why_no_key:
        return None
    return find(run.host.cache, run.setting, lambda learnt: not misfit(learnt))
