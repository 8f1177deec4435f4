"""What is stored, as people see it: list it, remove one, have one done again."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ..calibrating.calibration import Calibration
from ..calibrating.report import counted
from ..checks import one_line
from ..legacy.keys import names_a_model, stated_guidance, stated_traits
from .cache import Cache
from .key import CALIBRATION, SPEED_UP, Key, StoredKey
from .records import Record
from .sharing import Storable, learnt_from_record, read_key, to_record

KINDS = CALIBRATION, SPEED_UP


@dataclass(frozen=True)
class Entry:
    """A stored calibration or speed-up. `key` is None if the file names no checkpoint."""

    path: Path
    learnt: Any
    key: Key | None

    @property
    def kind(self) -> str:
        return CALIBRATION if isinstance(self.learnt, Calibration) else SPEED_UP

    @property
    def steps(self) -> int:
        return self.learnt.report.steps if self.kind == CALIBRATION else self.learnt.calls

    @cached_property
    def id(self) -> str:
        return self.path.stem.removeprefix(f"{self.kind}-")[:10]

    @cached_property
    def model(self) -> str:
        """The name is text from a file, so whatever shows it must escape it."""
        return one_line(self.learnt.about.get("model") or "unnamed model")

    @cached_property
    def made(self) -> float:
        """Seconds since 1970. For a file that does not say, it is the file's own time."""
        with suppress(OSError):
            return self.learnt.about.get("made") or self.path.stat().st_mtime
        return 0.0

    @cached_property
    def date(self) -> str:
        return time.strftime("%Y-%m-%d %H:%M", time.localtime(self.made))

    @property
    def was_asked_for(self) -> bool:
        """Whether a node made it, and not a dropdown."""
        return bool(self.learnt.about.get("asked"))

    @cached_property
    def guidance(self) -> str:
        scales = self.key.guidance if self.key else stated_guidance(self.learnt.key)
        return ", ".join(f"{scale:g}" for scale in scales.values()) or "unknown"

    @cached_property
    def gain(self) -> str:
        if self.kind == SPEED_UP:
            return self.learnt.gain
        gain = self.learnt.report.gain
        return f"{gain:.0%} less error" if gain >= 0.005 else "no gain"

    @property
    def notes(self) -> str:
        """What else tells it from its neighbours."""
        return f"{self._traits}, to be done again" if self.is_to_be_redone else self._traits

    @cached_property
    def _traits(self) -> str:
        traits = _traits_of(self.key) if self.key else stated_traits(self.learnt.key)
        if ends := self.learnt if self.kind == CALIBRATION else self.key:
            traits += [f"sigma {ends.first_sigma:.3g} to {ends.last_sigma:.3g}"]
        return one_line(", ".join(traits), 200)

    @property
    def is_to_be_redone(self) -> bool:
        with suppress(OSError):
            return self.redo_mark.exists()
        return False

    @cached_property
    def redo_mark(self) -> Path:
        return self.path.with_suffix(".redo")

    def __str__(self) -> str:
        steps = counted(self.steps, "step" if self.kind == CALIBRATION else "call")
        return f"{self.model}, {steps}, guidance {self.guidance}, {self.date}, {self.gain}"


def _traits_of(key: Key) -> list[str]:
    add_ons = sorted({f"with {each.partition(':')[0]}" for each in key.add_ons})
    traits = [key.sampler.partition(" ")[0], "×".join(map(str, key.shape))]
    traits += ["with LoRAs" if key.loras else "", *add_ons, "masked" if key.mask else ""]
    return [each for each in [*traits, key.effort] if each not in ("", "default")]


def stored_entry(cache: Cache, kind: str, key: StoredKey) -> Entry | None:
    """Reads the one with this very key. If its file is damaged, that is set aside."""
    found = cache.find(kind, key, _read)
    return Entry(found[0], *found[1]) if found else None


def list_stored(cache: Cache, *kinds: str) -> list[Entry]:
    """Lists these kinds, or both, the oldest first. Nothing on disk is changed."""
    entries = (entry for kind in kinds or KINDS for entry in cache.parsed(kind, _entry).values())
    return sorted(entries, key=lambda entry: (entry.made, entry.id))


def _read(record: Record) -> tuple[Storable, Key | None]:
    return learnt_from_record(record), read_key(record.key)


def _entry(path: Path, record: Record) -> Entry:
    return Entry(path, *_read(record))


def entry_with_id(cache: Cache, id: str) -> Entry:
    """The start of an id is enough, if only one has it."""
    matches = [entry for entry in list_stored(cache) if entry.id.startswith(id)]
    if len(matches) != 1:
        raise ValueError(
            f"{len(matches)} calibrations or speed-ups have an id that starts with {id!r}; "
            "`optimized-sigmas cache list` shows the ids."
        )
    return matches[0]


def import_learnt(cache: Cache, learnt: Storable) -> Entry | None:
    """Returns the new entry, or None if the cache has one for that setting, which it keeps."""
    record = to_record(learnt)
    if read_key(record.key) is None and not names_a_model(record.key):
        raise ValueError(
            "This calibration was made outside a host and names no model, so no host would find "
            "it in the cache. Use the Load Calibration node, or load_calibration in Python."
        )
    if stored_entry(cache, record.kind, record.key):
        return None
    if not cache.write(record):
        raise OSError(f"Could not write to {cache.folder}.")
    return stored_entry(cache, record.kind, record.key)


def remove_stored(cache: Cache, id: str) -> Entry:
    """Deletes that one file. Runs that it served will use another, or learn anew."""
    if not id:
        raise ValueError("Name the calibration to remove by its id.")
    entry = entry_with_id(cache, id)
    discard(cache, entry)
    return entry


def redo_stored(cache: Cache, id: str) -> Entry:
    """The next run that it serves learns anew. It stays until that has succeeded."""
    if not id:
        raise ValueError("Name the calibration to do again by its id.")
    entry = entry_with_id(cache, id)
    entry.redo_mark.touch()
    return entry


def discard(cache: Cache, entry: Entry) -> None:
    cache.remove(entry.path)
    entry.redo_mark.unlink(missing_ok=True)
