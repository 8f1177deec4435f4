"""Which of the stored fits may serve a run, and which of those comes first."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from ..calibrating.effort import EFFORTS
from .catalogue import Entry
from .nearness import changes, guidance_changes, has_own_loras, remoteness
from .older_keys import format_1_key, guidance_scales, is_format_1, upgraded
from .setting import CALIBRATION, Key, Setting


def serves(entry: Entry, setting: Setting) -> bool:
    key, efforts = entry.key, list(EFFORTS)
    if setting.kind != CALIBRATION:
        return not changes(key, setting)
    if setting.asked:
        enough = (key.get("effort"), key.get("prompts")) == (setting.effort, setting.prompts)
    else:
        by_node = bool(entry.learnt.about.get("asked"))
        enough = by_node or key.get("effort") in efforts[efforts.index(setting.effort) :]
    if is_format_1(key):
        return enough and format_1_serves(key, setting, ["guidance", "effort", "prompts"])
    return (
        enough and not changes(key, setting) and (has_own_loras(key, setting) or not setting.asked)
    )


def format_1_serves(key: Key, setting: Setting, loose: list[str]) -> bool:
    """The fingerprint walks the whole model, so it is asked for last."""
    if setting.mask or setting.continues or setting.sigmas[-1]:
        return False
    with suppress(KeyError, TypeError, AttributeError):
        stored = {**key, "guidance": guidance_scales(key["guidance"])}
        unused = dict.fromkeys(["model", *loose])
        return (
            stored | unused == format_1_key(setting, None) | unused
            and not ("guidance" in loose and guidance_changes(stored["guidance"], setting.guidance))
            and key["model"] == setting.identity.format_1()
        )
    return False


def rank(entry: Entry, setting: Setting) -> tuple[Any, ...]:
    """The run's own first, then by LoRAs, then the newest that a node made, then the nearest."""
    key, now = upgraded(entry.key), setting.key
    if is_format_1(key):  # it has the run's own LoRAs, or its fingerprint would differ
        return True, False, False, False, 0, 0.0, 0.0, entry.made
    by_node = -entry.made if entry.learnt.about.get("asked") else 0.0
    loras = (
        not has_own_loras(key, setting),
        key.get("loras") != now["loras"],
        bool(key.get("loras")),
    )
    return key != now, *loras, unlike(key, now), by_node, remoteness(key, setting), entry.made


def unlike(old: Key, new: Key) -> int:
    """How many kinds of add-on, and how many ranges, only one of them has."""

    def marks(key: Key) -> set[str]:
        listed = [
            each
            for name in ("add_ons", "windows")
            if isinstance(key.get(name), list)
            for each in key[name]
        ]
        return {str(each).partition(":")[0] for each in listed}

    return len(marks(old) ^ marks(new))
