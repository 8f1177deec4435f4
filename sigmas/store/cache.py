"""The disk cache: one file for each result. No failure of the disk reaches the caller."""

from __future__ import annotations

import hashlib
import logging
import os
import re
import sys
import time
import uuid
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from .records import (
    MAX_BYTES,
    PARTIAL_NAME,
    NewerFormatError,
    Record,
    canonical_json,
    read_record,
    write_record,
)

FOLDER_VARIABLE = "OPTIMIZED_SIGMAS_CACHE"
# Further names for one key, for when a newer release holds the first.
_SLOTS = ("", "-2", "-3")
# A write takes far less than this, so an older partial file is that of a process that was killed.
_ABANDONED_AFTER_SECONDS = 3600

Value = TypeVar("Value")
log = logging.getLogger(__name__)
# What the disk refused, so that it is not worked out again while the process lives, and whether
# it is to replace a file.
_unsaved: dict[Path, tuple[Record, bool]] = {}
# For each listing, what was made of each file, with the marks by which a change to it would show.
_listings: dict[Hashable, dict[str, tuple[Hashable, Path, Any]]] = {}


def _platform_folder() -> Path:
    home = Path(os.path.expanduser("~"))
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home / "AppData" / "Local")
    if sys.platform == "darwin":
        return home / "Library" / "Caches"
    return Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")


@dataclass(frozen=True)
class Cache:
    folder: Path
    most_bytes: int = field(default=MAX_BYTES, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "folder", Path(os.path.expanduser(self.folder)))

    @classmethod
    def locate(cls, host_folder: str | Path | None = None) -> Cache:
        """Uses OPTIMIZED_SIGMAS_CACHE if set, else the host's folder, else the platform's."""
        chosen = os.environ.get(FOLDER_VARIABLE) or host_folder
        return cls(Path(chosen) if chosen else _platform_folder() / "optimized-sigmas")

    def read(
        self, kind: str, key: Mapping[str, Any], parse: Callable[[Record], Value]
    ) -> Value | None:
        """Returns the stored result, or None. A file that cannot be understood is set aside."""
        found = self.find(kind, key, parse)
        return found[1] if found else None

    def find(
        self, kind: str, key: Mapping[str, Any], parse: Callable[[Record], Value]
    ) -> tuple[Path, Value] | None:
        """Works as `read` does, and also returns the result's file."""
        paths = self._paths(kind, key)
        # The disk may have room by now.
        if (unsaved := _unsaved.get(paths[0])) and self._store(*unsaved) and unsaved[1]:
            return paths[0], parse(unsaved[0])
        for path in paths:
            try:
                record = read_record(path, self.most_bytes)
                if not _is_for(record, kind, key):
                    raise ValueError("it holds another result than its name says")
                return path, parse(record)
            except (OSError, NewerFormatError):
                continue
            except (ValueError, KeyError) as error:
                _set_aside(path, error)
        return (paths[0], parse(unsaved[0])) if unsaved else None

    def write(self, record: Record, *, replace: bool = False, quiet: bool = False) -> bool:
        """Returns whether the disk took it. An earlier record stays, unless `replace` is set."""
        refusal = self._store(record, replace)
        if refusal and not quiet:
            log.warning(
                "Optimized Sigmas could not write to its cache in %s: %s. The result is kept "
                "until exit. Set %s to a folder that can be written.",
                self.folder,
                refusal,
                FOLDER_VARIABLE,
            )
        return not refusal

    def files(self, kind: str) -> list[Path]:
        return [self.folder / file.name for file in self._scan(_name_pattern(kind))]

    def holds(self, kind: str) -> bool:
        """Whether anything of this kind is stored. It opens no file, so it is quick."""
        return bool(self._scan(_name_pattern(kind)) or self._in_memory(kind))

    def records(self, kind: str) -> dict[Path, Record]:
        """Returns every record of this kind that can be read. Nothing on disk is changed."""
        return self.parsed(kind, _unchanged)

    def parsed(self, kind: str, parse: Callable[[Path, Record], Value]) -> dict[Path, Value]:
        """Returns what `parse` makes of each file and its record, unless it raises a ValueError.

        A file is read again only when it has changed, so `parse` must be a pure function.
        """
        earlier, listing = _listings.get((self, kind, parse), {}), {}
        for file in self._scan(_name_pattern(kind)):
            with suppress(OSError):
                facts = file.stat()
                marks = facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns
                known = earlier.get(file.name)
                if known is None or known[0] != marks:
                    path, value = self.folder / file.name, None
                    with suppress(ValueError):
                        value = parse(path, read_record(path, self.most_bytes))
                    known = marks, path, value
                listing[file.name] = known
        _listings[self, kind, parse] = listing
        found = {path: value for _, path, value in listing.values() if value is not None}
        for path, (record, replaces) in self._in_memory(kind).items():
            if replaces or path not in found:
                found[path] = parse(path, record)
        return found

    def clear_abandoned(self) -> None:
        """Deletes the partial files of processes that were killed while they wrote."""
        for file in self._scan(PARTIAL_NAME):
            with suppress(OSError):
                if time.time() - file.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                    (self.folder / file.name).unlink()

    def clear(self, kind: str) -> int:
        """Deletes the records of this kind, and returns how many. Other files stay."""
        paths = self.records(kind)
        for path in paths:
            self.remove(path)
        return len(paths)

    def remove(self, path: Path) -> None:
        unsaved = _unsaved.get(path)
        if unsaved is None or self._has(path, unsaved[0]):
            path.unlink(missing_ok=True)
        _unsaved.pop(path, None)

    def _store(self, record: Record, replace: bool = False) -> str | None:
        """Returns why the record had to stay in memory, if it had to."""
        self.clear_abandoned()
        paths = self._paths(record.kind, record.key)
        refusal: str | None = None
        for path in paths:
            try:
                refusal = self._put(record, path, replace)
            except OSError as error:
                refusal = str(error)
                break
            if refusal is None:
                _unsaved.pop(paths[0], None)
                return None
        if replace or paths[0] not in _unsaved:
            _unsaved[paths[0]] = record, replace
        return refusal

    def _put(self, record: Record, path: Path, replace: bool) -> str | None:
        """Says why this name cannot be used, if something else has it."""
        try:
            write_record(record, path)
        except FileExistsError as error:
            if not self._has(path, record):
                return str(error)
            if replace:
                write_record(record, path, replace=True)
        return None

    def _has(self, path: Path, record: Record) -> bool:
        """Whether the file holds a record for the same key."""
        with suppress(OSError, ValueError):
            return _is_for(read_record(path, self.most_bytes), record.kind, record.key)
        return False

    def _paths(self, kind: str, key: Mapping[str, Any]) -> list[Path]:
        return [self.folder / f"{file_stem(kind, key)}{slot}.safetensors" for slot in _SLOTS]

    def _scan(self, names: re.Pattern[str]) -> list[os.DirEntry[str]]:
        with suppress(OSError), os.scandir(self.folder) as files:
            return sorted((f for f in files if names.fullmatch(f.name)), key=lambda f: f.name)
        return []

    def _in_memory(self, kind: str) -> dict[Path, tuple[Record, bool]]:
        held = list(_unsaved.items())
        return {
            path: each for path, each in held if (path.parent, each[0].kind) == (self.folder, kind)
        }


def _name_pattern(kind: str) -> re.Pattern[str]:
    return re.compile(rf"{re.escape(kind)}-[0-9a-f]{{24}}.*\.safetensors")


def _unchanged(_: Path, record: Record) -> Record:
    return record


def file_stem(kind: str, key: Mapping[str, Any]) -> str:
    return f"{kind}-{hashlib.sha256(canonical_json(key).encode()).hexdigest()[:24]}"


def _is_for(record: Record, kind: str, key: Mapping[str, Any]) -> bool:
    return canonical_json([record.kind, record.key]) == canonical_json([kind, key])


def _set_aside(path: Path, reason: Exception) -> None:
    aside = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.unreadable")
    with suppress(OSError):
        path.rename(aside)
        log.warning("Optimized Sigmas set a cache file aside as %s: %s.", aside, reason)
