"""Keeps the plans that an image was made with in its infotext, with spaces between."""

from __future__ import annotations

from functools import partial
from typing import Any

from ..sigmas.hosting import ImagePlans
from ..sigmas.store.carried import MOST_PLANS
from ..sigmas.store.digests import hash_of
from . import host, settings

CALIBRATION, SPEED_UP = "calibration_data", "speed_up_data"
# How a calibration of the release before this form starts. legacy/ reads those.
OLDER_PREFIX = "1."
# A JPEG holds its infotext in 64 KiB, at two bytes a character. Both keys and a prompt must fit.
_MOST_CHARACTERS = 12_000
# The first pass and the hires pass, each with a refiner. Later ones are extensions'.
_OWN_PLANS = 4
# Pasting adds one word that starts like this, to remember the prompts that came with the plans.
_PROMPTS = "prompts."


def of_pass(p: Any, field: str, first_step: int) -> ImagePlans:
    job, kind, words = host.users_job(p), host.place_of(p), pasted(field)
    marks = {word for word in words if word.startswith(_PROMPTS)}
    return ImagePlans(
        brought=[plan for plan in words if not plan.startswith((OLDER_PREFIX, _PROMPTS))],
        save=partial(_save, p, str(settings.FIELDS[field].infotext)),
        place=f"{kind}, refiner" if first_step else kind,
        # Each image of a batch gets the same plans, and is pasted with its own seed.
        seeds=tuple(map(int, p.seeds)),
        is_edited=bool(marks) and _mark(job.prompt, job.negative_prompt) not in marks,
    )


def mark_prompts(infotext: str, keys: dict[str, Any]) -> None:
    """The host calls this when the user pastes an infotext, before it reads `keys`."""
    key = str(settings.FIELDS[SPEED_UP].infotext)
    if key in keys and "Prompt" in keys and "Negative prompt" in keys:
        keys[key] += f" {_mark(keys['Prompt'], keys['Negative prompt'])}"


def _mark(*prompts: object) -> str:
    return _PROMPTS + hash_of([str(prompt).split() for prompt in prompts])[:8]


def pasted(field: str) -> list[str]:
    return str(settings.value(field)).split(maxsplit=MOST_PLANS)[:MOST_PLANS]


def _save(p: Any, key: str, plan: str) -> None:
    keys = host.users_job(p).extra_generation_params
    plans = list(dict.fromkeys([*keys.get(key, "").split(), plan]))
    # ADetailer adds plans for each image of a batch, and those of the images before it may go.
    while len(plans) > _OWN_PLANS + 1 and not _fit(plans):
        del plans[_OWN_PLANS]
    if _fit(plans):
        keys[key] = " ".join(plans)
    else:
        host.note(p, f"A plan was too long for {key}, so this image needs your cache folder.")


def _fit(plans: list[str]) -> bool:
    return len(plans) <= MOST_PLANS and len(" ".join(plans)) <= _MOST_CHARACTERS
