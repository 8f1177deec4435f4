"""Which stored calibration formats 1 and 2 gave to a run, so that it keeps its image."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..store.cache import Cache
from ..store.catalogue import Entry
from ..store.key import CALIBRATION, Key
from ..store.nearness import guidance_changes
from ..store.ranking import has_enough_effort, unlike
from ..store.records import Record
from ..store.setting import Setting
from .keys import converted_key, format_1_key, stated_guidance

_FORMAT_2_NOTE = "choice"
# A fingerprint that matches has seen this run's patches, and a note of format 2 came before it.
_FORMAT_1_GAP = 0.5


def earlier_choices(
    notes: Cache,
    setting: Setting,
    entries: list[Entry],
    usable: Callable[[Any], bool],
    or_near: bool,
) -> list[Entry]:
    """Returns what was given to the runs most like this, which differ in their patches alone.

    If there is none, `or_near` admits one of format 1 for a nearby cfg or a higher effort.
    """
    if setting.kind != CALIBRATION:
        return []
    unconverted = [entry for entry in entries if entry.key is None and usable(entry.learnt)]
    given = [(_FORMAT_1_GAP, entry) for entry in unconverted if _is_for(entry, setting, True)]
    given += [each for each in _noted(notes, setting, entries) if usable(each[1].learnt)]
    if not given and or_near:
        return [entry for entry in unconverted if _is_for(entry, setting, False)][:1]
    given.sort(key=lambda each: (each[0], each[1].made))
    return [entry for gap, entry in given if gap == given[0][0]]


def _is_for(entry: Entry, setting: Setting, exactly: bool) -> bool:
    """Whether a calibration of format 1 serves. The fingerprint is slow, so it comes last."""
    stored, now = dict(entry.learnt.key), format_1_key(setting, None)
    if setting.mask or setting.continues or setting.sigmas[-1]:
        return False
    model, scales = stored.get("model"), stated_guidance(stored)
    stored |= {"model": None, "guidance": scales}
    effort, prompts = stored.get("effort"), stored.get("prompts")
    if not exactly and has_enough_effort(entry, effort, prompts, setting):
        now |= {"effort": effort, "prompts": prompts}
        now |= {} if guidance_changes(scales, setting.guidance) else {"guidance": scales}
    return stored == now and model is not None and model == setting.identity.format_1()


@dataclass(frozen=True, kw_only=True)
class _Note:
    """Format 2 gave the calibration with the key `served` to the run with this `key`."""

    key: Key
    asked: object
    can_split: object
    served: object


def _read_note(_: object, record: Record) -> _Note:
    if (key := converted_key(record.key)) is None:
        raise ValueError("it is not of format 2")
    asked, can_split = record.key.get("asked"), record.key.get("can_split")
    served = record.details.get("calibration")
    return _Note(key=key, asked=asked, can_split=can_split, served=served)


def _noted(notes: Cache, setting: Setting, entries: list[Entry]) -> Iterator[tuple[float, Entry]]:
    """Yields each calibration that a note names for such a run, with how unlike that run was."""
    now = setting.key
    for note in notes.parsed(_FORMAT_2_NOTE, _read_note).values():
        # Format 2 kept runs apart by these too, and today's key does not say what is in them.
        then = replace(note.key, add_ons=now.add_ons, windows=now.windows, mask=now.mask)
        if then == now and note.asked == setting.asked and bool(note.key.mask) == bool(now.mask):
            gap = unlike(note.key, now) + (note.can_split != setting.is_plainly_guided)
            yield from ((gap, entry) for entry in entries if entry.learnt.key == note.served)
