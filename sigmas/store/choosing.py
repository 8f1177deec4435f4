"""Finds the stored calibration or speed-up that serves a run, and stores new ones.

The first answer for each exact setting is noted on disk, so that what is learnt later never changes
an image.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..legacy.choices import earlier_choices
from ..legacy.keys import format_1_changes
from .cache import Cache
from .catalogue import Entry, discard, list_stored, stored_entry
from .key import CALIBRATION, StoredKey
from .nearness import changes, has_own_loras
from .ranking import best_of
from .records import Record, note_record
from .setting import Setting
from .sharing import learnt_from_record, read_key, to_record

Usable = Callable[[Any], bool]

_NOTE = "served"


@dataclass(frozen=True, kw_only=True)
class Found:
    """It `is_one_of_several` that an earlier release kept apart by their patches."""

    entry: Entry
    has_drifted: bool = False
    is_one_of_several: bool = False

    @property
    def is_to_be_replaced(self) -> bool:
        return self.has_drifted or self.entry.is_to_be_redone


def find(cache: Cache, setting: Setting, usable: Usable = lambda _: True) -> Found | None:
    """Returns what serves the run, of those that are `usable`, and notes it for next time."""
    noted = _noted(cache, setting, usable)
    if noted and not _may_be_outranked(noted.entry, setting):
        return noted
    # Read by name too, so that a damaged file is set aside before its successor is written.
    stored_entry(cache, setting.kind, setting.key.as_json())
    entries = list_stored(cache, setting.kind)
    if noted:
        entries = [e for e in entries if e.was_asked_for and not _is_borrowed(e, setting)]
    near = next((e for e in best_of(entries, setting) if usable(e.learnt)), None)
    earlier = [] if noted else earlier_choices(_notes(cache), setting, entries, usable, not near)
    if (entry := earlier[0] if earlier else near) is None:
        return noted
    _note(cache, setting, entry.learnt.key)
    return Found(entry=entry, is_one_of_several=len({each.path for each in earlier}) > 1)


def store(cache: Cache, setting: Setting, learnt: Any, replacing: Found | None = None) -> Any:
    """Returns what later runs will read, which is another process's if that was first."""
    about = {"model": setting.identity.name, "made": round(time.time(), 3), "asked": setting.asked}
    key = setting.key.as_json()
    learnt = replace(learnt, key=key, about={**learnt.about, **about})
    is_safe = cache.write(to_record(learnt), replace=replacing is not None)
    # A neighbour that merely served this run stays for its own, unless it was marked.
    if is_safe and replacing is not None and (old := replacing.entry).is_to_be_redone:
        with suppress(OSError):
            old.redo_mark.unlink()
            if old.learnt.key != key:
                discard(cache, old)
    _note(cache, setting, key)
    return cache.read(setting.kind, key, learnt_from_record) or learnt


def note_drift(cache: Cache, setting: Setting, served: StoredKey) -> None:
    """The setting is to get a fit of its own. Until it has, `served` stays its choice."""
    _note(cache, setting, served, has_drifted=True)


def changes_since(stored: StoredKey, setting: Setting) -> list[str]:
    """Says in words how the run is too far from the key of something that the user handed in."""
    try:
        key = read_key(stored)
    except ValueError as error:
        return [str(error)]
    return changes(key, setting) if key else format_1_changes(stored, setting)


def why_missing(cache: Cache, setting: Setting) -> str:
    """Says what sets the run apart from the calibration that is most like it."""
    keys = (entry.key for entry in reversed(list_stored(cache, setting.kind)))
    own = [key for key in keys if key and key.checkpoint == setting.key.checkpoint]
    if not own:
        return "this checkpoint has no calibration yet"
    fewest = min((changes(key, setting) for key in own), key=len)
    return " and ".join(fewest) or "no stored one has these LoRAs and this effort"


def _notes(cache: Cache) -> Cache:
    return Cache(cache.folder / "choices")


def _note_key(setting: Setting) -> StoredKey:
    return setting.key.as_json() | {"asked": setting.asked}


def _note(cache: Cache, setting: Setting, served: StoredKey, has_drifted: bool = False) -> None:
    details = {"served": served, "has_drifted": has_drifted}
    record = note_record(_NOTE, _note_key(setting), details)
    _notes(cache).write(record, replace=True, quiet=True)


def _noted(cache: Cache, setting: Setting, usable: Usable) -> Found | None:
    def parse(record: Record) -> tuple[StoredKey, bool]:
        return record.details["served"], record.details["has_drifted"] is True

    note = _notes(cache).read(_NOTE, _note_key(setting), parse)
    if note and (entry := stored_entry(cache, setting.kind, note[0])) and usable(entry.learnt):
        return Found(entry=entry, has_drifted=note[1])
    return None


def _may_be_outranked(entry: Entry, setting: Setting) -> bool:
    """A calibration for other LoRAs gives way when the user makes one with the run's own."""
    return setting.kind == CALIBRATION and _is_borrowed(entry, setting)


def _is_borrowed(entry: Entry, setting: Setting) -> bool:
    return entry.key is not None and not has_own_loras(entry.key, setting.key)
