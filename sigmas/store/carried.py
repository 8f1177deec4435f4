"""The plan that a render used, as a line of text that is saved with its image.

It is a stranger's data where it is read, so it is bounded, and checked as a file is.
"""

from __future__ import annotations

import base64
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .records import Record, decode, encode
from .setting import Key
from .sharing import learnt_from_record, to_record

PREFIX = "3."
MOST_PLANS = 64
MOST_CHARACTERS = 1 << 15
_MOST_BYTES = 1 << 16
_ORDINARY = "ordinary"


@dataclass(frozen=True, kw_only=True)
class Carried:
    """`learnt` is a `Calibration` or a `SpeedUp` as it ran, or None if nothing learnt was used.

    `key` is the run's own, and `pace` what Speed Up was asked for.
    """

    key: Key
    learnt: Any
    place: str
    seeds: tuple[int, ...]
    pace: str = ""
    turn: int = 0


def carried_to_text(carried: Carried) -> str:
    record = Record(_ORDINARY, carried.key, {"unused": np.zeros(1)})
    if carried.learnt is not None:
        record = to_record(replace(carried.learnt, key=carried.key, about={}))
    label = {"place": carried.place, "seeds": carried.seeds, "pace": carried.pace}
    label |= {"turn": carried.turn} if carried.turn else {}
    record = replace(record, details={**record.details, "carried": label}, version=3)
    return PREFIX + base64.urlsafe_b64encode(zlib.compress(encode(record), 9)).decode().rstrip("=")


def carried_from_text(text: object) -> Carried:
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise ValueError("it is not a plan, or is too long for one")
    if not text.startswith(PREFIX):
        version = text.partition(".")[0]
        is_newer = version.isdecimal() and len(version) < 4 and int(version) > int(PREFIX[:-1])
        raise ValueError("it needs a newer Optimized Sigmas" if is_newer else "it is damaged")
    try:
        packed = base64.urlsafe_b64decode(text.removeprefix(PREFIX) + "===")
        content = zlib.decompressobj().decompress(packed, _MOST_BYTES)
    except (ValueError, zlib.error) as error:
        raise ValueError("it is cut short or changed") from error
    record = decode(content)
    try:
        label = record.details["carried"]
        return Carried(
            key=record.key,
            learnt=None if record.kind == _ORDINARY else learnt_from_record(record),
            place=str(label["place"]),
            seeds=tuple(map(int, label["seeds"])),
            pace=str(label["pace"]),
            turn=int(label.get("turn", 0)),
        )
    except (KeyError, TypeError, OverflowError) as error:
        raise ValueError("a part of it is missing") from error
