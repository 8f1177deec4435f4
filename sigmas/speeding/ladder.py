"""From lessons to a `SpeedUp`: choose, fit, try one shortcut on the real model, and correct."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..solvers.shortcut import Shortcut
from ..steps.windows import Window, calls_in
from .choosing import kept_calls
from .fitting import ShortcutFit
from .lesson import Lesson
from .speed_up import Pace, Rung, SpeedUp

LESSONS_NEEDED = 2


@dataclass(frozen=True, kw_only=True)
class Tried:
    """The last lesson again, with a shortcut's real calls on its noise, and how far that landed."""

    lesson: Lesson
    error: float


def learn(
    lessons: Sequence[Lesson],
    flow: bool,
    windows: Sequence[Window],
    pace: Pace,
    try_out: Callable[[Shortcut], Tried | None],
) -> SpeedUp:
    """`try_out` runs a shortcut on the last lesson's noise, if it can. It is asked only once."""
    fit, others, last = (ShortcutFit(each, flow) for each in (lessons, lessons[:-1], lessons[-1:]))
    ranges = [inside for window in windows if (inside := calls_in(window, fit.sigmas[:-1]))]

    def rung(kept: Sequence[int]) -> Rung:
        motion = np.mean([lesson.motion(kept) for lesson in lessons], axis=0)
        error = last.error_of(others.shortcut(kept))
        return Rung(shortcut=fit.shortcut(kept), error=error, motion=tuple(motion.tolist()))

    learnt = SpeedUp(calls=fit.calls, rungs=tuple(map(rung, kept_calls(fit, ranges))))
    chosen = learnt.rung(pace)
    if chosen is None or (tried := try_out(others.shortcut(chosen.shortcut.kept))) is None:
        return learnt

    kept = chosen.shortcut.kept
    corrected = ShortcutFit(
        [*(each.as_if_tried(kept) for each in lessons[:-1]), tried.lesson], flow
    )
    measured = replace(
        chosen, shortcut=corrected.shortcut(kept), error=tried.error, is_measured=True
    )
    # Rehearsal is off by a like factor at the other counts.
    factor = (tried.error + 1e-4) / (chosen.error + 1e-4)
    rungs = (measured if r is chosen else replace(r, error=r.error * factor) for r in learnt.rungs)
    return replace(learnt, rungs=tuple(rungs))
