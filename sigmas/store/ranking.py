"""Which of the stored fits may serve a run, and which of those comes first."""

from __future__ import annotations

from typing import Any

from ..calibrating.effort import EFFORTS
from .catalogue import Entry
from .key import CALIBRATION, Key
from .nearness import has_own_loras, is_near, remoteness
from .setting import Setting


def best_of(entries: list[Entry], setting: Setting) -> list[Entry]:
    """Returns those that may serve the run, the best first."""
    ranks = [
        (_rank(entry, key, setting), entry)
        for entry in entries
        if (key := entry.key) and _serves(entry, key, setting)
    ]
    return [entry for _, entry in sorted(ranks, key=lambda each: each[0])]


def has_enough_effort(entry: Entry, effort: object, prompts: object, setting: Setting) -> bool:
    """A node gets the very effort that it asks for, and a dropdown that or more, or any node's."""
    if setting.asked:
        return (effort, prompts) == (setting.effort, setting.prompts)
    efforts = list(EFFORTS)
    return entry.was_asked_for or effort in efforts[efforts.index(setting.effort) :]


def unlike(old: Key, new: Key) -> int:
    """Counts the kinds of add-on, and the ranges, that only one of two keys has."""

    def marks(key: Key) -> set[object]:
        return {*(each.partition(":")[0] for each in key.add_ons), *key.windows}

    return len(marks(old) ^ marks(new))


def _serves(entry: Entry, key: Key, setting: Setting) -> bool:
    if not is_near(key, setting):
        return False
    return setting.kind != CALIBRATION or (
        has_enough_effort(entry, key.effort, key.prompts, setting)
        and (has_own_loras(key, setting.key) or not setting.asked)
    )


def _rank(entry: Entry, key: Key, setting: Setting) -> tuple[Any, ...]:
    """The run's own first, then by LoRAs, then the newest that a node made, then the nearest."""
    now = setting.key
    by_node = -entry.made if entry.was_asked_for else 0.0
    loras = not has_own_loras(key, now), key.loras != now.loras, bool(key.loras)
    return key != now, *loras, unlike(key, now), by_node, remoteness(key, now), entry.made
