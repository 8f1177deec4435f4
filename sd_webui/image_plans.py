"""Keeps the plans that an image was made with in its infotext, with spaces between.

A calibration stands there whole. Speed Up's plan stands as its outline, "@", four hex digits that
mark the image it serves, and the digest by which `full_plans` finds the rest.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any

from ..sigmas.hosting import ImagePlans, outline_of
from ..sigmas.store.carried import MOST_PLANS
from ..sigmas.store.digests import hash_of
from . import full_plans, host, settings

CALIBRATION, SPEED_UP = "calibration_data", "speed_up_data"
# How a calibration of the release before this form starts. legacy/ reads those.
OLDER_PREFIX = "1."
# A JPEG holds its infotext in 64 KiB, at two bytes a character. Both keys and a prompt must fit.
_MOST_CHARACTERS = 12_000
# Pasting plans that have no mark adds a word that starts like this, to remember their prompts.
_PROMPTS = "prompts."


class _BatchPlans(str):
    """The API returns this as the first image's plans. An infotext calls it for its own."""

    of_image: dict[int, list[str]]
    batch_size: int

    def __call__(self, /, index: int = 0, **_: object) -> str | None:
        return " ".join(self.of_image.get(index % self.batch_size, ())) or None


def of_pass(p: Any, field: str, first_step: int) -> ImagePlans:
    job, place, words = host.users_job(p), host.place_of(p), pasted(field)
    key = str(settings.FIELDS[field].infotext)
    # A pass that an extension adds is for the one image that the job is finishing.
    images = range(job.batch_size) if job is p else [getattr(job, "batch_index", 0)]
    marks = {image: _mark(p, key, image) if field == SPEED_UP else "" for image in images}
    prompts = {word for word in words if word.startswith(_PROMPTS)}
    return ImagePlans(
        brought=[plan for word in words for plan in _plans_in(word, [*marks.values()])],
        save=partial(_save, job, key, marks),
        place=f"{place}, refiner" if first_step else place,
        # Each image of a batch gets the same plans, and is pasted with its own seed.
        seeds=tuple(map(int, p.seeds)),
        is_edited=bool(prompts) and _prompts_word(job.prompt, job.negative_prompt) not in prompts,
    )


def pasted(field: str) -> list[str]:
    return str(settings.value(field)).split(maxsplit=MOST_PLANS)[:MOST_PLANS]


def _plans_in(word: str, marks: Sequence[str]) -> list[str]:
    outline, is_marked, tail = word.partition("@")
    if is_marked:
        return [*full_plans.named_in(word), outline] if tail[:4] in marks else []
    return [] if word.startswith((OLDER_PREFIX, _PROMPTS)) else [word]


def _mark(p: Any, key: str, image: int) -> str:
    """Digests what makes this pass of this image its own. Saved images depend on every part."""
    job = host.users_job(p)

    def own(name: str) -> Any:
        values = getattr(job, name, None)
        return values[(job.iteration * job.batch_size + image) % len(values)] if values else None

    texts = [job.sd_model_hash, own("all_seeds"), own("all_prompts"), own("all_negative_prompts")]
    if job.subseed_strength:
        texts += [own("all_subseeds"), float(job.subseed_strength)]
    if job is not p:
        # Two detailers may share a seed and prompts, so the plans before this one are counted.
        texts += [*p.all_prompts, *p.all_negative_prompts, len(_saved(job, key).get(image, ()))]
    elif p.is_hr_pass:
        texts += [own("all_hr_prompts"), own("all_hr_negative_prompts")]
    pictures = filter(None, (own("init_images"), getattr(job, "image_mask", None)))
    sums = [zlib.crc32(picture.convert("RGB").tobytes()) for picture in pictures]
    return hash_of([str(text).split() for text in texts], sums)[:4]


def mark_prompts(infotext: str, keys: dict[str, Any]) -> None:
    """The host calls this when the user pastes an infotext, before it reads `keys`."""
    key = str(settings.FIELDS[SPEED_UP].infotext)
    has_unmarked = any("@" not in word for word in keys.get(key, "").split())
    if has_unmarked and "Prompt" in keys and "Negative prompt" in keys:
        keys[key] += f" {_prompts_word(keys['Prompt'], keys['Negative prompt'])}"


def _prompts_word(*prompts: object) -> str:
    return _PROMPTS + hash_of([str(prompt).split() for prompt in prompts])[:8]


def _saved(job: Any, key: str) -> dict[int, list[str]]:
    return getattr(job.extra_generation_params.get(key), "of_image", {})


def _save(job: Any, key: str, marks: dict[int, str], plan: str) -> None:
    saved, outline = dict(_saved(job, key)), outline_of(plan)
    for image, mark in marks.items():
        word = plan if outline == plan else f"{outline}@{mark}{full_plans.remember(plan)}"
        words = list(dict.fromkeys([*saved.get(image, ()), word]))
        if len(words) <= MOST_PLANS and len(" ".join(words)) <= _MOST_CHARACTERS:
            saved[image] = words
        else:
            host.note(job, f"A plan was too long for {key}, so this image needs your cache folder.")
    if saved:
        job.extra_generation_params[key] = plans = _BatchPlans(" ".join(saved.get(0, ())))
        plans.of_image, plans.batch_size = saved, job.batch_size
