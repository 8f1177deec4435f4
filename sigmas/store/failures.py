"""Notes on calibrations that failed, so that a batch of renders does not pay for each again.

The cause may be a patch that the user then mends, which no key shows, so a note soon lapses.
"""

from __future__ import annotations

import time
from contextlib import suppress

from ..checks import check_number
from .cache import Cache
from .key import Key
from .paths import FAILURE, runs_folder
from .records import Record, note_record

LAPSES_AFTER_SECONDS = 3600


def note_failure(cache: Cache, key: Key, cause: str) -> None:
    record = note_record(FAILURE, key.as_json(), {"cause": cause, "made": time.time()})
    runs_folder(cache).write(record, replace=True, quiet=True)


def recent_failure(cache: Cache, key: Key) -> str | None:
    """Returns why this very setting could not be calibrated, unless that note has lapsed."""
    found = runs_folder(cache).find(FAILURE, key.as_json(), _read)
    if found is None:
        return None
    path, (cause, made) = found
    if abs(time.time() - made) < LAPSES_AFTER_SECONDS:
        return cause
    with suppress(OSError):
        runs_folder(cache).remove(path)
    return None


def _read(record: Record) -> tuple[str, float]:
    return str(record.details["cause"]), check_number("its date", record.details["made"], 0, 1e10)
