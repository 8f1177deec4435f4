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

import numpy as np

from .cache import Cache
from .catalogue import Entry, discard, list_stored
from .nearness import changes, has_own_loras
from .older_keys import is_format_1, upgraded
from .ranking import format_1_serves, rank, serves, unlike
from .records import Record
from .setting import CALIBRATION, Key, Setting
from .sharing import learnt_from_record, to_record

Usable = Callable[[Any], bool]

_NOTE, _FORMAT_2_NOTE = "served", "choice"
# Format 2 kept runs apart by these too, and today's key does not say what is in them.
_LOOSE = dict.fromkeys(["add_ons", "windows", "mask"])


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
    noted = _noted(cache, setting, usable)
    if noted and not _may_be_outranked(noted.entry, setting):
        return noted
    # Read by name too, so that a damaged file is set aside before its successor is written.
    _read(cache, setting, setting.key, usable)
    entries = list_stored(cache, setting.kind)
    if noted:
        entries = [
            e for e in entries if e.learnt.about.get("asked") and has_own_loras(e.key, setting)
        ]
    near = [entry for entry in entries if serves(entry, setting) and usable(entry.learnt)]
    near.sort(key=lambda entry: rank(entry, setting))
    earlier = (
        [] if noted else [e for e in _given_earlier(cache, setting, entries) if usable(e.learnt)]
    )
    if not (earlier or near):
        return noted
    entry = (earlier or near)[0]
    _note(cache, setting, entry.key)
    return Found(entry=entry, is_one_of_several=len({each.path for each in earlier}) > 1)


def store(cache: Cache, setting: Setting, learnt: Any, replacing: Found | None = None) -> Any:
    """Returns what later runs will read, which is another process's if that was first."""
    about = {"model": setting.identity.name, "made": round(time.time(), 3), "asked": setting.asked}
    learnt = replace(learnt, key=setting.key, about={**learnt.about, **about})
    is_safe = cache.write(to_record(learnt), replace=replacing is not None)
    # A neighbour that merely served this run stays for its own, unless it was marked.
    if is_safe and replacing is not None and (old := replacing.entry).is_to_be_redone:
        with suppress(OSError):
            old.redo_mark.unlink()
            if old.key != setting.key:
                discard(cache, old)
    _note(cache, setting, setting.key)
    return cache.read(setting.kind, setting.key, learnt_from_record) or learnt


def note_drift(cache: Cache, setting: Setting, served: Key) -> None:
    """The setting is to get a fit of its own. Until it has, `served` stays its choice."""
    _note(cache, setting, served, has_drifted=True)


def why_missing(cache: Cache, setting: Setting) -> str:
    """What sets the run apart from the fit that is most like it."""
    keys = (entry.key for entry in reversed(list_stored(cache, setting.kind)))
    found = [changes(key, setting) for key in keys if not is_format_1(key)]
    found = [each for each in found if each[:1] != ["the checkpoint changed"]]
    if not found:
        return "this checkpoint has no calibration yet"
    fewest = min(found, key=len)
    return " and ".join(fewest) or "no stored one has these LoRAs and this effort"


def _notes(cache: Cache) -> Cache:
    return Cache(cache.folder / "choices")


def _note_key(setting: Setting) -> Key:
    return setting.key | {"asked": setting.asked}


def _note(cache: Cache, setting: Setting, served: Key, has_drifted: bool = False) -> None:
    details = {"served": served, "has_drifted": has_drifted}
    # safetensors 0.4.2 writes a broken header if there is no tensor.
    record = Record(_NOTE, _note_key(setting), {"unused": np.zeros(1)}, details, version=3)
    _notes(cache).write(record, replace=True, quiet=True)


def _noted(cache: Cache, setting: Setting, usable: Usable) -> Found | None:
    def parse(record: Record) -> tuple[Key, bool]:
        return record.details["served"], record.details["has_drifted"] is True

    note = _notes(cache).read(_NOTE, _note_key(setting), parse)
    entry = _read(cache, setting, note[0], usable) if note else None
    return Found(entry=entry, has_drifted=note[1]) if note and entry else None


def _read(cache: Cache, setting: Setting, key: Key, usable: Usable) -> Entry | None:
    found = cache.find(setting.kind, key, learnt_from_record)
    return Entry(*found) if found and usable(found[1]) else None


def _may_be_outranked(entry: Entry, setting: Setting) -> bool:
    """One that was made with other LoRAs gives way when the user makes one with the run's own."""
    is_borrowed = not is_format_1(entry.key) and not has_own_loras(entry.key, setting)
    return is_borrowed and setting.kind == CALIBRATION


def _given_earlier(cache: Cache, setting: Setting, entries: list[Entry]) -> list[Entry]:
    """What earlier releases gave to the runs most like this, which differ in patches alone."""
    if setting.kind != CALIBRATION:
        return []
    # A fingerprint that matches has seen this run's patches, and a note of format 2 came before it.
    given = [
        (0.5, e) for e in entries if is_format_1(e.key) and format_1_serves(e.key, setting, [])
    ]
    now = _note_key(setting)
    for record in _notes(cache).records(_FORMAT_2_NOTE).values():
        then = upgraded(record.key)
        if {**then, **_LOOSE} == {**now, **_LOOSE} and bool(then.get("mask")) == bool(now["mask"]):
            served = record.details.get("calibration")
            gap = unlike(then, now) + (record.key.get("can_split") != setting.is_plainly_guided)
            given += [(gap, entry) for entry in entries if entry.key == served]
    given.sort(key=lambda each: (each[0], each[1].made))
    return [entry for each_gap, entry in given if each_gap == given[0][0]]
