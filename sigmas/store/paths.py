"""Measured paths on disk, so that another step count needs only its short runs.

They derive from the user's prompt and image, so they stay in a folder of their own, out of every
export. They can be measured again, so the least recently used give way.
"""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path as FilePath

import numpy as np

from ..calibrating.teacher import Path
from .cache import Cache, file_stem
from .records import Record, read_record, write_record
from .setting import Key, Setting

MAX_TOTAL_BYTES = 256 << 20
_MAX_FILE_BYTES = 10_000_000
_KIND = "path"


@dataclass(frozen=True)
class StoredPaths:
    """The long runs of one setting, batch size and `content`, by their number."""

    cache: Cache
    setting: Setting
    rows: int
    content: str

    def get(self, run: int) -> Path | None:
        with suppress(OSError, ValueError, KeyError):
            record = read_record(self._file(run), _MAX_FILE_BYTES)
            path = Path(record.tensors["sigmas"].astype(float), record.tensors["probes"])
            with suppress(OSError):
                os.utime(self._file(run))
            return path
        return None

    def __setitem__(self, run: int, path: Path) -> None:
        tensors: dict[str, np.ndarray] = {"sigmas": path.sigmas, "probes": path.probes}
        with suppress(OSError):
            record = Record(_KIND, self._key(run), tensors, version=2)
            write_record(record, self._file(run), replace=True)
            _prune(self.cache)

    def forget(self) -> None:
        for run in range(16):
            with suppress(OSError):
                self._file(run).unlink()

    def _key(self, run: int) -> Key:
        unused = dict.fromkeys(["steps", "effort", "prompts", "windows"])
        return self.setting.exact_key | unused | {"run": [self.content, self.rows, run]}

    def _file(self, run: int) -> FilePath:
        return _folder(self.cache).folder / f"{file_stem(_KIND, self._key(run))}.safetensors"


def clear_paths(cache: Cache) -> int:
    files = _folder(cache).files(_KIND)
    for file in files:
        file.unlink(missing_ok=True)
    return len(files)


def _folder(cache: Cache) -> Cache:
    return Cache(cache.folder / "paths")


def _prune(cache: Cache) -> None:
    files = {file: file.stat() for file in _folder(cache).files(_KIND)}
    total = 0
    for file in sorted(files, key=lambda file: -files[file].st_mtime_ns):
        total += files[file].st_size
        if total > MAX_TOTAL_BYTES:
            file.unlink(missing_ok=True)
