"""Finds a run's plan among those that came with an image, and packs the one that it uses."""

from __future__ import annotations

from typing import Any

from ..calibrating.calibration import Calibration
from ..store.carried import MOST_PLANS, Carried, carried_from_text, carried_to_text
from ..store.nearness import changes, has_own_loras
from ..store.older_keys import is_format_1
from .run import Run


def pack(run: Run, learnt: Any, pace: str = "") -> None:
    luggage = run.host.luggage
    plan = Carried(
        key=run.setting.key, learnt=learnt, place=luggage.place, seeds=luggage.seeds, pace=pace
    )
    luggage.pack(carried_to_text(plan))


def unpack(run: Run, pace: str = "") -> tuple[Carried | None, str]:
    """The plan that serves this run, or else a sentence on any that was meant for it."""
    luggage, fitting, cause = run.host.luggage, [], ""
    for text in luggage.brought[:MOST_PLANS]:
        try:
            plan = carried_from_text(text)
        except ValueError as error:
            cause = cause or str(error)
            continue
        is_calibration = isinstance(plan.learnt, Calibration) if plan.learnt else not plan.pace
        # That an image used no plan holds for its own seed only, or nothing would ever be learnt.
        if is_calibration == bool(pace) or not (plan.learnt or _has_the_seed(plan, run)):
            continue
        if not (changed := _changes(plan, run, pace)):
            fitting.append(plan)
        elif plan.place == luggage.place and plan.learnt:
            cause = " and ".join(changed)
    if not fitting:
        return None, cause and f"The plan that came with the image was passed over: {cause}."

    def likeness(plan: Carried) -> tuple[bool, ...]:
        return plan.key == run.setting.key, plan.place == luggage.place, _has_the_seed(plan, run)

    return max(fitting, key=likeness), ""


def _has_the_seed(plan: Carried, run: Run) -> bool:
    return bool({*plan.seeds} & {*run.host.luggage.seeds})


def _changes(plan: Carried, run: Run, pace: str) -> list[str]:
    if is_format_1(plan.key):
        return ["it names no checkpoint"]
    changed = changes(plan.key, run.setting)
    # Its motion is not judged here, so it is not lent to other LoRAs.
    changed += [] if has_own_loras(plan.key, run.setting) else ["the LoRAs changed"]
    return changed + ([] if plan.pace == pace else ["the speed changed"])
