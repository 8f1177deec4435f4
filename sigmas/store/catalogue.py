"""The stored calibrations as people see them: list them, remove one, have one done again."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..calibrating.calibration import Calibration
from ..calibrating.report import counted
from .cache import Cache
from .sharing import KIND, from_record


@dataclass(frozen=True)
class Entry:
    path: Path
    calibration: Calibration

    @property
    def id(self) -> str:
        return self.path.stem.split("-")[1][:10]

    @property
    def model(self) -> str:
        """Plain text from a file, on one line. Whatever shows it must still escape it."""
        return _one_line(self.calibration.about.get("model") or "unnamed model")

    @property
    def made(self) -> float:
        """Seconds since 1970. Format 1 did not record it, so there it is the file's time."""
        with suppress(OSError):
            return self.calibration.about.get("made") or self.path.stat().st_mtime
        return 0.0

    @property
    def date(self) -> str:
        return time.strftime("%Y-%m-%d %H:%M", time.localtime(self.made))

    @property
    def guidance(self) -> str:
        scales = self.calibration.key.get("guidance")
        values = scales.values() if isinstance(scales, dict) else ()
        return ", ".join(f"{v:g}" for v in values if isinstance(v, int | float)) or "unknown"

    @property
    def gain(self) -> str:
        gain = self.calibration.report.gain
        return f"{gain:.0%} less error" if gain >= 0.005 else "no gain"

    @property
    def notes(self) -> str:
        """What else tells it from its neighbours."""
        key, calibration = self.calibration.key, self.calibration
        shape, parts = key.get("shape"), key.get("parts")
        notes = ["×".join(map(str, shape))] if isinstance(shape, list) else []
        notes += [f"with {p}" for p in parts if p != "model"] if isinstance(parts, dict) else []
        notes += ["masked"] if key.get("masked") else []
        notes += [f"sigma {calibration.first_sigma:.3g} to {calibration.last_sigma:.3g}"]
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
        steps = counted(self.calibration.report.steps, "step")
        return f"{self.model}, {steps}, guidance {self.guidance}, {self.date}, {self.gain}"


def list_calibrations(cache: Cache) -> list[Entry]:
    """The oldest first. Nothing on disk is changed."""
    entries = []
    for path, record in cache.records(KIND).items():
        with suppress(ValueError):
            entries.append(Entry(path, from_record(record)))
    return sorted(entries, key=lambda entry: (entry.made, entry.path.name))


def calibration_with_id(cache: Cache, id: str) -> Entry:
    """The start of an id is enough, if only one calibration has it."""
    matches = [entry for entry in list_calibrations(cache) if entry.id.startswith(id)]
    if len(matches) != 1:
        raise ValueError(
            f"{len(matches)} calibrations have an id that starts with {id!r}; "
            "`optimized-sigmas cache list` shows the ids."
        )
    return matches[0]


def remove_calibration(cache: Cache, id: str) -> Entry:
    """Deletes that one file. Runs that it served will use another, or calibrate."""
    if not id:
        raise ValueError("Name the calibration to remove by its id.")
    entry = calibration_with_id(cache, id)
    discard(cache, entry)
    return entry


def redo_calibration(cache: Cache, id: str) -> Entry:
    """The next run that it serves calibrates again. It stays until that has succeeded."""
    if not id:
        raise ValueError("Name the calibration to do again by its id.")
    entry = calibration_with_id(cache, id)
    entry.redo_mark.touch()
    return entry


def discard(cache: Cache, entry: Entry) -> None:
    cache.remove(entry.path)
    entry.redo_mark.unlink(missing_ok=True)


def _one_line(text: object, most: int = 80) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in str(text)[:most])
