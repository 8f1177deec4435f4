"""Records of runs on disk: the long runs that calibrations were fitted to.

They derive from the user's prompt and image, so they stay in a folder of their own, out of every
export. They can be made again, so the least recently used give way.
"""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..calibrating.recording import Trajectory
from .cache import Cache, file_stem
from .key import StoredKey
from .records import Record, read_record, write_record
from .setting import Setting

MAX_TOTAL_BYTES = 256 << 20
_MAX_FILE_BYTES = 16 << 20
# The kinds of record in this folder.
_PATH, FAILURE = "path", "failure"
# Format 3 left these. Nothing reads them, and they are pruned with the paths.
_LESSON = "lesson"
_MOST_RUNS = 16


@dataclass(frozen=True)
class StoredPaths:
    """The long runs that were last made for one setting and batch size, by their number."""

    cache: Cache
    setting: Setting
    rows: int

    def get(self, run: int) -> Trajectory | None:
        with suppress(OSError, ValueError, KeyError):
            record = read_record(self._file(run), _MAX_FILE_BYTES)
            path = Trajectory(record.tensors["sigmas"].astype(float), record.tensors["probes"])
            with suppress(OSError):
                os.utime(self._file(run))
            return path
        return None

    def __setitem__(self, run: int, path: Trajectory) -> None:
        tensors: dict[str, np.ndarray] = {"sigmas": path.sigmas, "probes": path.probes}
        with suppress(OSError):
            record = Record(_PATH, self._key(run), tensors, version=2)
            write_record(record, self._file(run), replace=True)
            _prune(self.cache)

    def clear(self) -> None:
        for run in range(_MOST_RUNS):
            with suppress(OSError):
                self._file(run).unlink()

    def _key(self, run: int) -> StoredKey:
        return self.setting.key.as_json() | {"steps": None, "effort": None, "run": [self.rows, run]}

    def _file(self, run: int) -> Path:
        return runs_folder(self.cache).folder / f"{file_stem(_PATH, self._key(run))}.safetensors"


def clear_paths(cache: Cache) -> int:
    """Deletes the records of runs, and forgets which calibrations failed."""
    runs_folder(cache).clear(FAILURE)
    files = _files(cache)
    for file in files:
        file.unlink(missing_ok=True)
    return len(files)


def runs_folder(cache: Cache) -> Cache:
    return Cache(cache.folder / "paths", _MAX_FILE_BYTES)


def _files(cache: Cache) -> list[Path]:
    return [file for kind in (_PATH, _LESSON) for file in runs_folder(cache).files(kind)]


def _prune(cache: Cache) -> None:
    runs_folder(cache).clear_abandoned()
    files = {file: file.stat() for file in _files(cache)}
    total = 0
    for file in sorted(files, key=lambda file: -files[file].st_mtime_ns):
        total += files[file].st_size
        if total > MAX_TOTAL_BYTES:
            file.unlink(missing_ok=True)
