"""Finds the stored calibration that serves a run, and stores new ones.

The first answer for each exact setting is noted on disk as its *choice*, so that a calibration
added later never changes an image.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..calibrating.calibration import Calibration
from ..calibrating.effort import EFFORTS
from .cache import Cache
from .catalogue import Entry, discard, list_calibrations
from .nearness import changes, guidance_changes
from .records import Record
from .setting import Key, Setting, is_format_1
from .sharing import KIND, from_record, to_record

Usable = Callable[[Calibration], bool]
_CHOICE = "choice"


def find(cache: Cache, setting: Setting, usable: Usable, asked: bool = False) -> Entry | None:
    """`asked` is for a node, which names its effort and prompts and gets no others."""
    choices, key = _choices(cache), _choice_key(setting, asked)

    def chosen() -> Entry | None:
        stored_key = choices.read(_CHOICE, key, lambda record: record.details["calibration"])
        return _read(cache, stored_key, usable) if stored_key else None

    if entry := chosen():
        return entry
    if setting.in_format_1 and (entry := _read(cache, setting.key, usable)):
        return entry
    # Read by name too, so that a damaged file is set aside before its successor is written.
    _read(cache, setting.exact_key, usable)
    entries = list_calibrations(cache)
    near = [e for e in entries if _serves(e, setting, asked) and usable(e.calibration)]
    if not near:
        return None
    by_node = [entry for entry in near if entry.calibration.about.get("asked")]
    entry = by_node[-1] if by_node else near[0]
    _choose(cache, key, entry.calibration.key)
    return chosen() or entry


def store(
    cache: Cache,
    setting: Setting,
    calibration: Calibration,
    asked: bool = False,
    replacing: Entry | None = None,
) -> Calibration:
    """Returns what later runs will read, which is another process's if that was first."""
    name = setting.identity.name if setting.identity else ""
    about = {**calibration.about, "model": name, "made": round(time.time(), 3), "asked": asked}
    calibration = replace(calibration, key=setting.exact_key, teacher=None, about=about)
    is_safe = cache.write(to_record(calibration), replace=replacing is not None)
    # A neighbour that merely served this run stays for its own, unless it was marked.
    if is_safe and replacing is not None and replacing.is_to_be_redone:
        with suppress(OSError):
            replacing.redo_mark.unlink()
            if replacing.calibration.key != calibration.key:
                discard(cache, replacing)
    _choose(cache, _choice_key(setting, asked), calibration.key)
    return cache.read(KIND, calibration.key, from_record) or calibration


def why_missing(cache: Cache, setting: Setting) -> str:
    """What sets the run apart from the calibration that is most like it."""
    found = [
        changes(entry.calibration.key, setting)
        for entry in reversed(list_calibrations(cache))
        if not is_format_1(entry.calibration.key)
    ]
    found = [each for each in found if each[:1] != ["the model changed"]]
    if not found:
        return "this model has no calibration for this setting yet"
    fewest = min(found, key=len)
    return " and ".join(fewest) or "no stored calibration suits this graph or effort"


def _choices(cache: Cache) -> Cache:
    return Cache(cache.folder / "choices")


def _choice_key(setting: Setting, asked: bool) -> Key:
    return setting.exact_key | {"asked": asked}


def _choose(cache: Cache, key: Key, stored_key: Key) -> None:
    # safetensors 0.4.2 writes a broken header if there is no tensor.
    record = Record(_CHOICE, key, {"unused": np.zeros(1)}, {"calibration": stored_key}, version=2)
    _choices(cache).write(record, replace=True, quiet=True)


def _read(cache: Cache, key: Key, usable: Usable) -> Entry | None:
    found = cache.find(KIND, key, from_record)
    return Entry(*found) if found and usable(found[1]) else None


def _serves(entry: Entry, setting: Setting, asked: bool) -> bool:
    key, efforts = entry.calibration.key, list(EFFORTS)
    if asked:
        enough = (key.get("effort"), key.get("prompts")) == (setting.effort, setting.prompts)
    else:
        by_node = bool(entry.calibration.about.get("asked"))
        enough = by_node or key.get("effort") in efforts[efforts.index(setting.effort) :]
    if not is_format_1(key):
        return enough and not changes(key, setting)
    free = dict.fromkeys(["guidance", "effort", "prompts"])
    with suppress(KeyError, TypeError):
        return (
            enough
            and setting.in_format_1
            and {**key, **free} == setting.key | free
            and not guidance_changes(key["guidance"], setting.guidance, setting.steps)
        )
    return False
