"""Calibrations and speed-ups as records, files and text. Older formats are converted here."""

from __future__ import annotations

import base64
from contextlib import suppress
from pathlib import Path

from ..calibrating.calibration import Calibration
from ..legacy.calibration_records import in_oldest_format
from ..legacy.keys import converted_key
from ..legacy.speed_ups import Format3SpeedUp, format_3_record, format_3_speed_up
from ..speeding.learnt import Learnt
from ..text.pasted_record import TEXT_PREFIX, find_record
from .calibration_records import calibration_record, from_record
from .key import SPEED_UP, Key, StoredKey
from .records import Record, decode, encode, read_record, write_record
from .speed_up_records import learnt_from, learnt_record
from .text_files import read_text

MAX_TEXT_LENGTH = 32_768

Storable = Calibration | Learnt | Format3SpeedUp


def to_record(learnt: Storable) -> Record:
    if isinstance(learnt, Learnt):
        return learnt_record(learnt)
    if isinstance(learnt, Format3SpeedUp):
        return format_3_record(learnt)
    if not isinstance(learnt, Calibration):
        raise ValueError(
            f"calibration is a {type(learnt).__name__}, and only what `calibrate` returns can be "
            "saved. A sped-up sampler needs no file: call `speed_up` again where you use it."
        )
    return in_oldest_format(calibration_record(learnt))


def learnt_from_record(record: Record) -> Storable:
    if record.kind != SPEED_UP:
        return from_record(record)
    return learnt_from(record) if record.version >= 4 else format_3_speed_up(record)


def read_key(stored: StoredKey) -> Key | None:
    """Returns the key, or None if it names no checkpoint. A faulty one raises a ValueError."""
    return Key.parse(stored) if "checkpoint" in stored else converted_key(stored)


def names_a_checkpoint(stored: StoredKey) -> bool:
    with suppress(ValueError):
        return read_key(stored) is not None
    return True


def save_calibration(calibration: Storable, path: str | Path, *, replace: bool = False) -> None:
    """Raises FileExistsError, unless `replace`, so that no calibration is lost by accident."""
    write_record(to_record(calibration), Path(path), replace=replace)


def load_calibration(path: str | Path) -> Calibration:
    try:
        return from_record(read_record(Path(path)))
    except ValueError as error:
        raise ValueError(f"Cannot load {Path(path).name} as a calibration: {error}.") from error


def read_learnt(path: str | Path) -> Storable:
    """Reads a saved file, or a text file that holds one. A refusal names the file."""
    text = read_text(path)
    is_text = TEXT_PREFIX in text and '"__metadata__"' not in text
    try:
        return learnt_from_record(decode(find_record(text)) if is_text else read_record(Path(path)))
    except ValueError as error:
        cause = str(error).rstrip(".")
        raise ValueError(f"Cannot load {Path(path).name} as a calibration: {cause}.") from error


def calibration_to_text(calibration: Storable) -> str:
    return TEXT_PREFIX + base64.b64encode(encode(to_record(calibration))).decode()


def calibration_from_text(text: str) -> Calibration:
    """Ignores other words, and the line breaks, quotes and invisible marks that forums add."""
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(
            f"The calibration text has {len(text):,} characters, and the limit is "
            f"{MAX_TEXT_LENGTH:,}. Paste one calibration only."
        )
    content = find_record(text)
    try:
        return from_record(decode(content))
    except ValueError as error:
        raise ValueError(f"Cannot read the calibration text: {error}.") from error
