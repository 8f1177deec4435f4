"""Speed Up: decides whether a render is ordinary, teaches us, or takes a shortcut, and says so."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from torch import Tensor

from ..learning.check import MOST_DRIFT, Motion, drift
from ..learning.snapshot import RandomState
from ..legacy.shortcut import OtherCallsError
from ..speeding.ladder import LESSONS_NEEDED
from ..speeding.speed_up import FEWEST_CALLS, MOST_CALLS, VISIBLE, Pace, Rung, SpeedUp
from ..store.choosing import Found, find, note_drift
from ..store.records import canonical_json
from .image_plans import find_plan, save_plan
from .pupil import Pupil
from .run import Run
from .sampling import Recording, Sampling, with_noises
from .step_caches import Watch, has_step_cache

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Loop = Callable[[Sampling], Tensor]

_STEP_CACHE = "a step cache acts on this model already"
_NOT_LINEAR = "this sampler adapts its steps, or needs more of the model than its prediction"
_OTHER_CALLS = "this sampler made other calls than those that were learnt"

# Why a setting cannot be sped up, so that it is not tried again while this process lives.
_refusals: dict[str, str] = {}


class _StartAgainError(Exception):
    """A shortcut proved unsound on the way, for the reason given."""


def sped_up(pace: Pace, render: Callable[[Loop, bool], Result]) -> Result:
    """`render(loop, is_shown)` makes the user's run, with `loop` in place of its sampler.

    It is called once, and once more to try a new plan unseen or to start again without one.
    """
    job = _Job(pace)
    try:
        result = render(job.sample, True)
    except _StartAgainError as reason:
        job.refusal = str(reason)
        return render(job.sample, True)
    if job.pupil is not None:
        job.study(job.pupil, lambda loop: render(loop, False))
    return result


class _Job:
    def __init__(self, pace: Pace) -> None:
        self.pace, self.pace_name = pace, str(pace.calls or pace.speed)
        self.refusal = self.passed_over = ""
        self.random_state: RandomState | None = None
        self.pupil: Pupil | None = None

    def sample(self, sampling: Sampling) -> Tensor:
        run = sampling.run
        if self.random_state and self.refusal:
            self.random_state.restore()
        self.random_state = RandomState(sampling.x.device)
        if obstacle := _obstacle(run):
            self._say(run, f"Unchanged, because {obstacle}.")
            return sampling.ordinary()
        carried, self.passed_over = find_plan(run, self.pace_name)
        if self.refusal:
            return self._unchanged(sampling, self.refusal)
        if carried and carried.learnt and carried.learnt.rungs:
            return self._shortcut(sampling, carried.learnt, carried.learnt.rungs[0], None)
        if carried:
            return self._unchanged(sampling, "the image that this came from made every call")
        if refusal := _STEP_CACHE if has_step_cache(run) else _refusals.get(_topic(run)):
            return self._unchanged(sampling, refusal)
        found = find(run.host.cache, run.setting)
        if found is None or found.is_to_be_replaced:
            return self._watched(sampling, self.random_state, found)
        learnt = found.entry.learnt
        if rung := self.pace.rung(learnt):
            return self._shortcut(sampling, learnt, rung, found)
        save_plan(run, None, self.pace_name)
        self._say(run, _outlook(learnt, None, self.pace))
        return sampling.ordinary()

    def study(self, pupil: Pupil, rerun: Callable[[Loop], object]) -> None:
        run, calls = pupil.run, len(pupil.path.sigmas) - 1
        try:
            learnt = pupil.study(self.pace, rerun)
        except Exception as error:  # the user's image is made, and must not be lost to this
            if isinstance(error, run.host.errors):
                raise
            log.warning("Optimized Sigmas: Speed Up could not fit this render.", exc_info=error)
            return self._say(run, f"Unchanged, because the fit failed ({error}).")
        if isinstance(learnt, SpeedUp):
            rung = self.pace.rung(learnt)
            return self._say(
                run, f"Learnt. Next: {_outlook(learnt, rung, self.pace)}", _is_off(rung)
            )
        if self.pace.wanted(calls) == calls:
            return self._say(
                run, f"{calls} of {calls} calls: at this speed there is none to spare."
            )
        return self._say(run, f"Learning, {learnt} of {LESSONS_NEEDED}. Render another seed.")

    def _unchanged(self, sampling: Sampling, cause: str) -> Tensor:
        save_plan(sampling.run, None, self.pace_name)
        self._say(sampling.run, f"Unchanged, because {cause}.")
        return sampling.ordinary()

    def _watched(self, sampling: Sampling, began: RandomState, old: Found | None) -> Tensor:
        run = sampling.run
        save_plan(run, None, self.pace_name)
        with Watch(run) as watch:
            recording = Recording(sampling, sampling.observed(lambda _: watch.after_call()))
            result = sampling.ordinary(recording.model)
        path = recording.path(result)
        if watch.saw_a_cache:
            cause = _STEP_CACHE
        elif path and not np.isfinite(path.probes).all():
            cause = "the model returned NaN or infinity"
        elif 0 < recording.calls < FEWEST_CALLS:
            cause = f"{recording.calls} calls leave none to spare"
        elif recording.calls > MOST_CALLS:
            cause = _refusals[_topic(run)] = f"it follows no more than {MOST_CALLS} calls"
        elif path and (path := with_noises(path, sampling, began)):
            self.pupil = Pupil(run=run, path=path, random_state=began, replacing=old)
            return result
        else:
            cause = _refusals[_topic(run)] = _NOT_LINEAR
        self._say(run, f"Unchanged, because {cause}.")
        return result

    def _shortcut(
        self, sampling: Sampling, learnt: SpeedUp, rung: Rung, found: Found | None
    ) -> Tensor:
        run, motion = sampling.run, Motion(sampling.run.latent.solid_probe)

        def after_call(prediction: Tensor) -> None:
            motion.note(prediction)
            watch.after_call()
            if watch.saw_a_cache:
                raise _StartAgainError(_STEP_CACHE)

        source = "" if found else " This is the image's own plan."
        self._say(run, _outlook(learnt, rung, self.pace) + source, _is_off(rung))
        try:
            with Watch(run) as watch:
                result = sampling.along(rung.shortcut, sampling.observed(after_call))
        except OtherCallsError:
            if found:  # a stranger's plan says nothing of what can be learnt here
                _refusals[_topic(run)] = _OTHER_CALLS
            raise _StartAgainError(_OTHER_CALLS) from None
        save_plan(run, replace(learnt, rungs=(rung,)), self.pace_name)
        if drift(motion.curve, rung.motion) > MOST_DRIFT:
            advice = "If it has changed, have Speed Up learn again."
            if found and learnt.key != run.setting.key.as_json():
                note_drift(run.host.cache, run.setting, learnt.key)
                advice = "This setting is learnt anew from its next render."
            self._say(run, f"This image may be off: the model behaves otherwise. {advice}", True)
        return result

    def _say(self, run: Run, line: str, is_warning: bool = False) -> None:
        run.host.tell(f"{self.passed_over} {line}".lstrip(), is_warning)


def _obstacle(run: Run) -> str | None:
    """Those that hold on any machine, and so need not travel with the image."""
    if run.obstacle:
        return run.obstacle
    try:
        sigmas, mask = run.levels, run.latent.mask
        if len(sigmas) < 2 or sigmas[0] <= sigmas[-1]:
            return "the sigmas do not fall"
        if mask is not None and not mask.any():
            return "the mask covers the whole latent"
        _ = _topic(run), run.latent.solid_probe
    except (ValueError, RuntimeError, ArithmeticError, IndexError) as error:
        return f"this run is not of a kind that it knows ({str(error).rstrip('.')})"
    return None


def _topic(run: Run) -> str:
    return canonical_json([str(run.host.cache.folder), run.setting.key.as_json()])


def _is_off(rung: Rung | None) -> bool:
    return rung is not None and rung.error > VISIBLE


def _outlook(learnt: SpeedUp, rung: Rung | None, pace: Pace) -> str:
    calls, wanted = learnt.calls, pace.wanted(learnt.calls)
    if rung is None:
        why = (
            "at this speed there is none to spare"
            if wanted == calls
            else "fewer would change the image"
        )
        return f"{calls} of {calls} calls: {why}."
    off = f"about {100 * rung.error:.2g}%" if rung.error < 0.995 else f"about {rung.error:.0%}"
    line = f"{rung.calls} of {calls} calls, {'under 0.1%' if rung.error < 0.001 else off} off"
    line += "." if rung.is_measured else " (estimate)."
    if _is_off(rung):
        return f"{line} Expect a visibly different image."
    if rung.calls <= wanted:
        return line
    return f"{line} {'It can make no fewer' if pace.calls else 'Fewer would change the image'}."
