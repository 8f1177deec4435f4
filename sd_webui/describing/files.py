"""Digests of checkpoints and LoRAs, from a few blocks of each file."""

from __future__ import annotations

import functools
import hashlib
import os

_BLOCKS = 64
_BLOCK_BYTES = 4096


def file_digest(path: str) -> str:
    """The host's own hashes will not do: one is optional, and the other is shared by merges."""
    try:
        status = os.stat(path)
        return _sample_file(path, status.st_size, status.st_mtime_ns)
    except OSError:  # moved since it was loaded
        return path


@functools.lru_cache(maxsize=256)
def _sample_file(path: str, size: int, modified: int) -> str:
    """Digests evenly spaced blocks. `modified` is only there to renew the remembered result."""
    digest = hashlib.sha256(str(size).encode())
    with open(path, "rb") as file:
        for offset in range(0, size, max(_BLOCK_BYTES, size // _BLOCKS)):
            file.seek(offset)
            digest.update(file.read(_BLOCK_BYTES))
    return digest.hexdigest()
