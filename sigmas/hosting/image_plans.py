"""Finds a run's plan among those that came with an image, and saves the one that it uses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from ..calibrating.calibration import Calibration
from ..checks import one_line
from ..store.carried import MOST_PLANS, Carried, carried_from_text, carried_record, carried_to_text
from ..store.key import Key
from ..store.nearness import changes, has_own_loras
from .run import Run

_read = lru_cache(2 * MOST_PLANS)(carried_from_text)


def save_plan(run: Run, learnt: Any, speed: str = "") -> None:
    """Records what ran, under the run's own key. None says that nothing learnt was used."""
    _save(run, run.setting.key, learnt, speed)


def save_rule(run: Run, speed: str) -> None:
    """Records that Speed Up planned on the surrogate, and by which version of its rule."""
    _save(run, None, None, speed)


def _save(run: Run, key: Key | None, learnt: Any, speed: str) -> None:
    plans = run.host.image_plans
    plan = Carried(
        key=key,
        learnt=learnt,
        place=plans.place,
        turn=plans.turn,
        seeds=plans.seeds,
        speed=speed,
    )
    plans.save(_standing(plan, plans.saved) or carried_to_text(plan))


def _standing(plan: Carried, saved: Sequence[str]) -> str | None:
    """A plan holds until its place's next for that key, so a hundred tiles save only a few."""
    for text in reversed(saved):
        with suppress(ValueError):
            if (earlier := _read(text)).key == plan.key:
                return text if _content(earlier) == _content(plan) else None
    return None


def _content(plan: Carried) -> object:
    if plan.key and plan.learnt is None:
        return plan.seeds
    return [
        array.astype("f4").tobytes() for _, array in sorted(carried_record(plan).tensors.items())
    ]


def find_plan(
    run: Run, speed: str = "", misfit: Callable[[Any], str | None] = lambda _: None
) -> tuple[Carried | None, str]:
    """Returns the plan that serves this run, or else why one that was meant for it does not."""
    plans, fitting, cause = run.host.image_plans, [], ""
    for text in plans.brought[:MOST_PLANS]:
        try:
            plan = _read(text)
        except ValueError as error:
            cause = cause or str(error)
            continue
        is_calibration = isinstance(plan.learnt, Calibration) if plan.learnt else not plan.speed
        # That an image used nothing learnt holds for that very image only.
        is_that_image = _has_the_seed(plan, run) and not plans.is_edited
        if is_calibration == bool(speed) or not (plan.learnt or is_that_image):
            continue
        if plan.key is None and (plan.place, plan.speed) != (plans.place, speed):
            continue
        if not (changed := _changes(plan, run, speed)):
            fitting.append(plan)
        elif plan.place == plans.place:
            cause = " and ".join(changed)

    def likeness(plan: Carried) -> tuple[int, ...]:
        turn = plan.turn if plan.turn <= plans.turn else -plan.turn
        is_exact = plan.key is not None and plan.key == run.setting.key
        is_own = plan.place == plans.place
        return is_exact, plan.key is not None, is_own, turn, _has_the_seed(plan, run)

    if fitting:
        best = max(fitting, key=likeness)
        if not (cause := (best.learnt and misfit(best.learnt)) or ""):
            return best, ""
    return None, one_line(cause, 200)


def _has_the_seed(plan: Carried, run: Run) -> bool:
    return bool({*plan.seeds} & {*run.host.image_plans.seeds})


def _changes(plan: Carried, run: Run, speed: str) -> list[str]:
    if plan.key is None:
        return []
    if run.why_no_key:
        return [run.why_no_key]
    if changed := changes(plan.key, run.setting):
        return changed
    # Its motion is not judged here, so it is not lent to other LoRAs.
    changed += [] if has_own_loras(plan.key, run.setting.key) else ["the LoRAs changed"]
    return changed + ([] if plan.speed == speed else ["the speed changed"])
