"""Finds a record's text in a message, among other words and across line breaks."""

from __future__ import annotations

import base64
import json
import re

TEXT_PREFIX = "optimized-sigmas:"
_KEPT = re.compile("[^\\s>\"'`‘’“”\ufeff\u200b-\u200f\u00ad]")
# A record starts with its header's length in 8 bytes, of which the last 6 are zero.
_START = re.compile(f"{TEXT_PREFIX}(?=...A{{7}})")
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_IMAGE_PLAN = re.compile(r"\d\.[\w.-]{40,}")
_CHANGED = "The calibration text is cut short or changed; copy it again."


def find_record(text: str) -> bytes:
    places = [match.start() for match in _KEPT.finditer(text)]
    compact = "".join(text[place] for place in places)
    starts = [match.end() for match in _START.finditer(compact)]
    if TEXT_PREFIX not in compact and _IMAGE_PLAN.fullmatch(compact):
        raise ValueError(
            "This is the plan of one image, which serves when that image is opened. A calibration "
            f"text starts with {TEXT_PREFIX!r}, as the `text` output of Calibrate Sampler does."
        )
    if TEXT_PREFIX not in compact:
        raise ValueError(
            f"This is not a calibration text, which starts with {TEXT_PREFIX!r}. "
            "Paste the `text` output of Calibrate Sampler."
        )
    if len(starts) > 1:
        raise ValueError("The text holds more than one calibration; keep one.")
    if not starts or not (run := _BASE64.match(compact, starts[0])):
        raise ValueError(_CHANGED)
    content = base64.b64decode(run.group())
    size = _size(content)
    if not 0 < size <= len(content):
        raise ValueError(_CHANGED)
    last = places[starts[0] + len(base64.b64encode(content[:size])) - 1]
    if text[last + 1 : last + 2].isalnum():
        raise ValueError(_CHANGED)
    return content[:size]


def _size(content: bytes) -> int:
    """By the safetensors header, since words that follow look like base64 too. 0 if damaged."""
    header_end = 8 + int.from_bytes(content[:8], "little")
    try:
        header = json.loads(content[8:header_end])
        del header["__metadata__"]
        return header_end + max(int(tensor["data_offsets"][1]) for tensor in header.values())
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return 0
