"""Finds a run's plan among those that came with an image, and saves the one that it uses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from ..calibrating.calibration import Calibration
from ..checks import one_line
from ..speeding.plan import Outline, Plan
from ..store.carried import MOST_PLANS, Carried, carried_from_text, carried_record, carried_to_text
from ..store.digests import hash_of
from ..store.nearness import changes, has_own_loras
from .run import Run

_read = lru_cache(2 * MOST_PLANS)(carried_from_text)


def save_plan(run: Run, learnt: Any, speed: str = "") -> None:
    """Records what ran. None says that nothing learnt was used."""
    plans, is_speed_ups = run.host.image_plans, isinstance(learnt, Plan)
    plan = Carried(
        key=None if is_speed_ups else run.setting.key,
        learnt=learnt,
        place=plans.place,
        turn=plans.turn,
        seeds=plans.seeds,
        speed=speed,
        checksum=_checksum(run, speed) if is_speed_ups else "",
    )
    plans.save(_standing(plan, plans.saved) or carried_to_text(plan))


def _checksum(run: Run, speed: str) -> str:
    """Tells runs apart without reading a checkpoint. Other machines differ in the last digits."""
    sigmas = [f"{run.levels[n * (len(run.levels) - 1) // 4]:.3g}" for n in range(5)]
    scales = {name: f"{scale:g}" for name, scale in sorted(run.guidance.scales.items())}
    sampling = run.options.sampler, len(run.levels), sigmas, scales, run.latent.shape[1:]
    return hash_of(run.host.image_plans.place, speed, *sampling)[:6]


def _standing(plan: Carried, saved: Sequence[str]) -> str | None:
    """A plan holds until its place's next for that key, so a hundred tiles save only a few."""
    for text in reversed(saved):
        with suppress(ValueError):
            earlier = _read(text)
            if (earlier.key, earlier.checksum) == (plan.key, plan.checksum):
                return text if _content(earlier) == _content(plan) else None
    return None


def _content(plan: Carried) -> object:
    tensors = sorted(
        item for item in carried_record(plan).tensors.items() if item[0] != "fingerprints"
    )
    seeds = plan.seeds if _is_for_one_image(plan) else ()
    return seeds, [array.astype("f4").tobytes() for _, array in tensors]


def _is_for_one_image(plan: Carried) -> bool:
    """A calibration suits any seed, but not Speed Up's plan, nor that nothing learnt was used."""
    return plan.learnt is None or isinstance(plan.learnt, Plan | Outline)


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
        if _is_for_one_image(plan) and not _is_that_image(plan, run):
            continue
        if plan.checksum:
            if speed and plan.checksum == _checksum(run, speed):
                fitting.append(plan)
            elif speed and plan.place == plans.place:
                cause = "the speed, sampler, steps, size or cfg changed"
            continue
        is_calibration = isinstance(plan.learnt, Calibration) if plan.learnt else not plan.speed
        if is_calibration == bool(speed):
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
        is_own = plan.place == plans.place or bool(plan.checksum)
        is_whole = not isinstance(plan.learnt, Outline)
        return is_exact, plan.key is not None, is_own, turn, is_whole, _has_the_seed(plan, run)

    if fitting:
        best = max(fitting, key=likeness)
        if isinstance(best.learnt, Plan) and best.turn != plans.turn:
            # It stands for the turns after its own too, which began otherwise.
            best = replace(best, learnt=replace(best.learnt, fingerprints=None))
        if not (cause := (best.learnt and misfit(best.learnt)) or ""):
            return best, ""
    return None, one_line(cause, 200)


def _is_that_image(plan: Carried, run: Run) -> bool:
    plans = run.host.image_plans
    # Rule 1 saved only the first of a place's turns, whatever the seeds of the others.
    is_later_turn = _is_by_rule_1(plan) and any(_is_by_rule_1(_read(t)) for t in plans.saved)
    # The host that keeps an outline has checked its seed.
    has_seed = isinstance(plan.learnt, Outline) or _has_the_seed(plan, run)
    return (has_seed or is_later_turn) and not plans.is_edited


def _is_by_rule_1(plan: Carried) -> bool:
    if isinstance(plan.learnt, Plan):
        return plan.learnt.rule == 1
    return plan.key is None and plan.learnt is None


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
