"""Learns a speed-up from the user's ordinary renders, which it only watches."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from ..learning.check import MOST_DRIFT, distance, drift
from ..learning.probe import Spectrum
from ..learning.recording import STATE, Trajectory
from ..learning.snapshot import RandomState, restoring
from ..legacy.shortcut import Shortcut
from ..speeding.ladder import LESSONS_NEEDED, learn
from ..speeding.lesson import Lesson, image_weights
from ..speeding.speed_up import Pace, SpeedUp
from ..store.choosing import Found, store
from ..store.key import Key
from ..store.nearness import changes, has_own_loras
from ..store.paths import forget_lessons, keep_lesson, stored_lessons
from .run import Run
from .sampling import Sampling

log = logging.getLogger(__name__)

# Makes the user's run once more, unseen, and calls this in place of its sampler.
Rerun = Callable[[Callable[[Sampling], Tensor]], object]

_MOST_LESSONS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Pupil:
    """`path` is the render just made, with r, and `random_state` that with which it began."""

    run: Run
    path: Trajectory
    random_state: RandomState
    replacing: Found | None

    def study(self, pace: Pace, rerun: Rerun) -> SpeedUp | int:
        """What it has learnt, or else the number of noises that it has seen."""
        run, probe = self.run, self.run.latent.solid_probe
        cache, setting = run.host.cache, run.setting
        *others, last = (Lesson.of(self.path, probe, row) for row in range(probe.row_count))
        keep_lesson(cache, setting, last)
        stored = [
            each
            for each in stored_lessons(cache, setting)
            if self._is_alike(Key.parse(each[0]), each[1], last)
        ]
        by_noise = {each.noise: each for each in [*(lesson for _, lesson in stored), *others]}
        by_noise.pop(last.noise, None)
        # The last row comes last, since it is the one that a shortcut is tried on.
        lessons = [*by_noise.values(), last][-_MOST_LESSONS:]
        if len(lessons) < LESSONS_NEEDED:
            return len(lessons)
        try_out = partial(self._try, last, rerun)
        learnt = learn(lessons, run.schedule.flow, run.windows, pace, try_out)
        learnt = store(cache, setting, learnt, self.replacing)
        forget_lessons(cache, setting, [key for key, _ in stored])
        return learnt

    def _is_alike(self, key: Key, lesson: Lesson, own: Lesson) -> bool:
        setting = self.run.setting
        if changes(key, setting) or lesson.grams.shape[1:] != own.grams.shape[1:]:
            return False
        if has_own_loras(key, setting.key) and key.add_ons == setting.key.add_ons:
            return True
        motions = (each.motion(range(own.calls)).tolist() for each in (lesson, own))
        return drift(*motions) <= MOST_DRIFT

    def _try(self, lesson: Lesson, rerun: Rerun, shortcut: Shortcut) -> float | None:
        """The user has their image already, so nothing but Cancel may come of a failure here."""
        probe, images = self.run.latent.solid_probe, list[Spectrum]()

        status = f"Learning, 2 of 2. Trying the plan once, in {len(shortcut.kept)} more calls."
        self.run.host.tell(status, False)

        def loop(sampling: Sampling) -> Tensor:
            self.random_state.restore()
            result = replace(sampling, callback=None).along(shortcut, sampling.model)
            images.append(probe(result))
            return result

        try:
            with restoring(RandomState(self.random_state.device)):
                rerun(loop)
        except Exception as error:
            if isinstance(error, self.run.host.errors):
                raise
            log.warning("Optimized Sigmas: Speed Up could not try its plan.", exc_info=error)
            return None
        if len(images) != 1 or not np.isfinite(images[0]).all():
            return None
        row = probe.row_count - 1
        weights = image_weights(lesson, self.run.schedule.flow)
        return distance(images[0], self.path.probes[STATE, -1], weights, probe, row)
