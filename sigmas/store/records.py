"""The file format of cached and shared results: safetensors, described in docs/formats.md."""

from __future__ import annotations

import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

FORMAT = "optimized-sigmas"
FORMAT_VERSION = 5
MAX_BYTES = 1 << 20
PARTIAL_NAME = re.compile(r"\.[0-9a-f]{32}\.partial")


class NewerFormatError(ValueError):
    """The content is fine, but only a later release can read it."""


@dataclass(frozen=True)
class Record:
    """One result: what it is, what it was made for, its float32 arrays, and plain facts.

    `version` is the oldest format that can hold it, so that older releases read what they can.
    """

    kind: str
    key: Mapping[str, Any]
    tensors: Mapping[str, np.ndarray]
    details: Mapping[str, Any] = field(default_factory=dict)
    version: int = 1


def note_record(kind: str, key: Mapping[str, Any], details: Mapping[str, Any]) -> Record:
    """Returns a record of plain facts. safetensors 0.4.2 cannot write a file without a tensor."""
    return Record(kind, key, {"unused": np.zeros(1)}, details, version=3)


def canonical_json(value: object) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _checksum(record: Record) -> str:
    digest = hashlib.sha256(canonical_json([record.kind, record.key, record.details]).encode())
    for name, tensor in sorted(record.tensors.items()):
        digest.update(canonical_json([name, tensor.shape]).encode())
        digest.update(tensor.astype("<f4").tobytes())
    return digest.hexdigest()


def encode(record: Record) -> bytes:
    metadata = {
        "format": FORMAT,
        "format_version": str(record.version),
        "kind": record.kind,
        "key": canonical_json(record.key),
        "details": canonical_json(record.details),
        "checksum": _checksum(record),
    }
    tensors = {name: np.ascontiguousarray(a, np.float32) for name, a in record.tensors.items()}
    return safetensors.numpy.save(tensors, metadata)


def decode(content: bytes, most_bytes: int = MAX_BYTES) -> Record:
    """Raises ValueError with the cause for anything but a whole record of a known version."""
    try:
        # The library gives metadata for files only, and mapping a file locks it on Windows.
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        metadata = header["__metadata__"]
        ours, version = metadata["format"] == FORMAT, int(metadata["format_version"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        ours, version = False, 0
    if ours and version > FORMAT_VERSION:
        raise NewerFormatError(
            f"it has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Update Optimized Sigmas"
        )
    if len(content) > most_bytes:
        raise ValueError(f"it is larger than {most_bytes >> 20} MiB, which none of our files is")
    if not ours:
        raise ValueError("it is cut short, or was not written by Optimized Sigmas")
    try:
        key, details = json.loads(metadata["key"]), json.loads(metadata["details"])
        record = Record(metadata["kind"], key, safetensors.numpy.load(content), details, version)
        whole = _checksum(record) == metadata["checksum"]
    except Exception as error:  # safetensors has no common base for its errors
        raise ValueError("it is cut short or damaged") from error
    if not whole or not isinstance(key, dict) or not isinstance(details, dict):
        raise ValueError("it is damaged (its checksum does not match)")
    return record


def read_record(path: Path, most_bytes: int = MAX_BYTES) -> Record:
    with path.open("rb") as file:
        return decode(file.read(most_bytes + 1), most_bytes)


@contextmanager
def _staged(content: bytes, path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def write_record(record: Record, path: Path, *, replace: bool = False) -> None:
    """The file appears whole or not at all. Raises FileExistsError unless `replace`."""
    with _staged(encode(record), path) as partial:
        if not replace:
            try:
                os.link(partial, path)
                return
            except OSError:  # FAT and some network shares have no links
                if path.exists():
                    raise FileExistsError(f"{path} exists") from None
        os.replace(partial, path)
