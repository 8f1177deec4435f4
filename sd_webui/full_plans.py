"""Keeps Speed Up's full plans in an image's file, since its infotext has only their outlines.

An outline there is followed by a digest of its plan. By that digest we remember the plans that
were last made or opened, so that saving or pasting an infotext finds them.
"""

from __future__ import annotations

import os
import re
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from modules import images, script_callbacks, shared

from ..sigmas.store.carried import MOST_CHARACTERS, MOST_PLANS
from ..sigmas.store.digests import hash_of
from . import host

# The PNG text chunk, and the EXIF tag ImageHistory. Saved images depend on both.
_CHUNK, _EXIF_TAG = "Speed Up plans", 0x9213
_WITH_EXIF = ".jpg", ".jpeg", ".webp"
_MOST_REMEMBERED = 1024

_remembered: OrderedDict[str, str] = OrderedDict()


def register() -> None:
    script_callbacks.on_before_image_saved(lambda params: add_chunk(params.pnginfo))
    script_callbacks.on_image_saved(_add_to_exif)
    # No callback sees an image that is opened in PNG Info, on the prompt, or through the API.
    host.wrap_once(images, "read_info_from_image", _read_info)


def remember(plan: str) -> str:
    """Returns the digest by which `named_in` finds the plan."""
    digest = hash_of(plan)[:6]
    _remembered.pop(digest, None)
    _remembered[digest] = plan
    if len(_remembered) > _MOST_REMEMBERED:
        _remembered.popitem(last=False)
    return digest


def named_in(text: object) -> list[str]:
    digests = re.findall(r"@[0-9a-f]{4}([0-9a-f]{6})\b", str(text))
    return [plan for plan in map(_remembered.get, digests) if plan]


def add_chunk(chunks: dict[str, Any]) -> None:
    """Adds the plans that the infotext among these chunks names."""
    if plans := named_in(chunks.get("parameters")):
        chunks[_CHUNK] = " ".join(plans)


def _add_to_exif(params: Any) -> None:
    """The host calls this once it has saved an image. Only a PNG keeps other chunks."""
    file, plans = Path(params.filename), params.pnginfo.get(_CHUNK)
    if not (plans and shared.opts.enable_pnginfo) or file.suffix.lower() not in _WITH_EXIF:
        return
    import piexif

    draft = file.with_suffix(".tmp")
    try:
        exif = piexif.load(str(file))
        exif["0th"][_EXIF_TAG] = plans
        piexif.insert(piexif.dump(exif), str(file), str(draft))
        os.replace(draft, file)
    except Exception as error:  # piexif raises many kinds, and the image itself is saved
        draft.unlink(missing_ok=True)
        host.log(f"{file.name} holds only the outline of its plan ({error!r}).")


def _read_info(usual: Callable[..., Any], image: Any, *more: Any, **named: Any) -> Any:
    """Stands for the function by which the host reads any image that is opened."""
    plans = image.info.get(_CHUNK, "")
    if not plans and "exif" in image.info:
        with suppress(Exception):  # damaged EXIF is for the host to judge
            plans = image.getexif().get(_EXIF_TAG, "")
    for plan in str(plans).split()[:MOST_PLANS]:
        remember(plan[:MOST_CHARACTERS])
    return usual(image, *more, **named)
