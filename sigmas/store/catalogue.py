"""What is stored, as people see it: list it, remove one, have one done again."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..calibrating.calibration import Calibration
from ..calibrating.report import counted
from ..speeding.speed_up import Pace
from .cache import Cache
from .older_keys import upgraded
from .setting import CALIBRATION, SPEED_UP, Key
from .sharing import learnt_from_record, to_record

KINDS = CALIBRATION, SPEED_UP


@dataclass(frozen=True)
class Entry:
    """`learnt` is a `Calibration` or a `SpeedUp`."""

    path: Path
    learnt: Any

    @property
    def key(self) -> Key:
        return self.learnt.key

    @property
    def kind(self) -> str:
        return CALIBRATION if isinstance(self.learnt, Calibration) else SPEED_UP

    @property
    def steps(self) -> int:
        return self.learnt.report.steps if self.kind == CALIBRATION else self.learnt.calls

    @property
    def id(self) -> str:
        return self.path.stem.removeprefix(f"{self.kind}-")[:10]

    @property
    def model(self) -> str:
        """Plain text from a file, on one line. Whatever shows it must still escape it."""
        return _one_line(self.learnt.about.get("model") or "unnamed model")

    @property
    def made(self) -> float:
        """Seconds since 1970. Format 1 did not record it, so there it is the file's time."""
        with suppress(OSError):
            return self.learnt.about.get("made") or self.path.stat().st_mtime
        return 0.0

    @property
    def date(self) -> str:
        return time.strftime("%Y-%m-%d %H:%M", time.localtime(self.made))

    @property
    def guidance(self) -> str:
        scales = self.key.get("guidance")
        values = scales.values() if isinstance(scales, dict) else ()
        return ", ".join(f"{v:g}" for v in values if isinstance(v, int | float)) or "unknown"

    @property
    def gain(self) -> str:
        if self.kind == SPEED_UP:
            rung = self.learnt.rung(Pace())
            return f"Speed Up in {counted(rung.calls if rung else self.steps, 'call')}"
        gain = self.learnt.report.gain
        return f"{gain:.0%} less error" if gain >= 0.005 else "no gain"

    @property
    def notes(self) -> str:
        """What else tells it from its neighbours."""
        key = upgraded(self.key)
        shape, add_ons = key.get("shape"), key.get("add_ons")
        notes = [str(key["sampler"]).partition(" ")[0]] if "sampler" in key else []
        notes += ["×".join(map(str, shape))] if isinstance(shape, list) else []
        notes += ["with LoRAs"] if key.get("loras") else []
        if isinstance(add_ons, list):
            notes += sorted({f"with {str(each).partition(':')[0]}" for each in add_ons})
        notes += ["masked"] if key.get("mask") else []
        ends = vars(self.learnt) if self.kind == CALIBRATION else key
        with suppress(KeyError, TypeError, ValueError):
            notes += [f"sigma {ends['first_sigma']:.3g} to {ends['last_sigma']:.3g}"]
        notes += [str(key["effort"])] if key.get("effort", "default") != "default" else []
        notes += ["to be done again"] if self.is_to_be_redone else []
        return _one_line(", ".join(notes), 200)

    @property
    def is_to_be_redone(self) -> bool:
        with suppress(OSError):
            return self.redo_mark.exists()
        return False

    @property
    def redo_mark(self) -> Path:
        return self.path.with_suffix(".redo")

    def __str__(self) -> str:
        steps = counted(self.steps, "step" if self.kind == CALIBRATION else "call")
        return f"{self.model}, {steps}, guidance {self.guidance}, {self.date}, {self.gain}"


def list_stored(cache: Cache, *kinds: str) -> list[Entry]:
    """Of these kinds, or of both, the oldest first. Nothing on disk is changed."""
    entries = []
    for kind in kinds or KINDS:
        for path, record in cache.records(kind).items():
            with suppress(ValueError):
                entries.append(Entry(path, learnt_from_record(record)))
    return sorted(entries, key=lambda entry: (entry.made, entry.path.name))


def entry_with_id(cache: Cache, id: str) -> Entry:
    """The start of an id is enough, if only one has it."""
    matches = [entry for entry in list_stored(cache) if entry.id.startswith(id)]
    if len(matches) != 1:
        raise ValueError(
            f"{len(matches)} calibrations or speed-ups have an id that starts with {id!r}; "
            "`optimized-sigmas cache list` shows the ids."
        )
    return matches[0]


def import_learnt(cache: Cache, learnt: Any) -> bool:
    """False if the cache has one for that setting already, which it keeps."""
    record = to_record(learnt)
    if not {"model", "parts", "checkpoint"} & record.key.keys():
        raise ValueError(
            "This calibration was made outside a host and names no model, so no host would find "
            "it in the cache. Use the Load Calibration node, or load_calibration in Python."
        )
    if cache.read(record.kind, record.key, learnt_from_record) is not None:
        return False
    if not cache.write(record):
        raise OSError(f"Could not write to {cache.folder}.")
    return True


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


def _one_line(text: object, most: int = 80) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in str(text)[:most])
