"""From lessons to a `SpeedUp`: choose, fit, and try one shortcut on the real model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..legacy.shortcut import Shortcut
from ..steps.windows import Window, calls_in
from .choosing import kept_calls
from .fitting import ShortcutFit
from .lesson import Lesson
from .speed_up import Pace, Rung, SpeedUp

LESSONS_NEEDED = 2
# Other prompts land this much further off than rehearsal says. See benchmarks/tuning/speed_up.py.
OPTIMISM = 1.2
_ROUNDING = 1e-4


def learn(
    lessons: Sequence[Lesson],
    flow: bool,
    windows: Sequence[Window],
    pace: Pace,
    try_out: Callable[[Shortcut], float | None],
) -> SpeedUp:
    """`try_out` is asked once for a shortcut's real error on the last lesson's noise, if it can."""
    fit = ShortcutFit(lessons, flow)
    ranges = [inside for window in windows if (inside := calls_in(window, fit.sigmas[:-1]))]

    def rung(kept: Sequence[int]) -> Rung:
        motion = np.mean([lesson.motion(kept) for lesson in lessons], axis=0)
        shortcut, error = fit.shortcut(kept)
        return Rung(shortcut=shortcut, error=OPTIMISM * error, motion=tuple(motion.tolist()))

    learnt = SpeedUp(calls=fit.calls, rungs=tuple(map(rung, kept_calls(fit, ranges))))
    if (chosen := pace.rung(learnt)) is None:
        return learnt
    unfitted, _ = ShortcutFit(lessons[:-1], flow).shortcut(chosen.shortcut.kept)
    if (error := try_out(unfitted)) is None:
        return learnt
    # One image that lands near may be an easy one, so a try-out only ever raises the errors.
    growth = max(0.0, error - chosen.error) / (chosen.error + _ROUNDING)
    rungs = (
        replace(r, error=r.error + growth * (r.error + _ROUNDING), is_measured=r is chosen)
        for r in learnt.rungs
    )
    return replace(learnt, rungs=tuple(rungs))
