"""The plan that a render used, as a line of text that is saved with its image.

It is a stranger's data where it is read, so it is bounded, and checked as a file is.
"""

from __future__ import annotations

import base64
import json
import math
import re
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..speeding.plan import RULE, Outline, Plan
from ..text.pasted_record import TEXT_PREFIX
from .key import SPEED_UP, Key
from .records import FORMAT_VERSION, Record, canonical_json
from .sharing import learnt_from_record, to_record
from .speed_up_records import PLAN, check_rule, plan_from, plan_record

MOST_PLANS = 64
MOST_CHARACTERS = 1 << 15
_MOST_BYTES = 1 << 16
_ORDINARY, _RULE = "ordinary", "rule"
# Images have carried plans since format 3.
_PREFIXES = "3.", "4.", "5."
# An outline: the run's checksum, the real calls as bits, `guided_from`, if learnt, and the turn.
_OUTLINE = re.compile(
    r"5\.([0-9a-f]{6})\.([0-9a-f]{0,39}[13579bdf])\.(\d{1,3})(L?)(?:\.(\d{1,6}))?"
)
# zlib's preset dictionary, which nearly halves a plan. Any change to it loses every saved one.
_COMMON_WORDS = (
    b'"LoRA 1 strength":"patches:"controls""prompt ranges""embedded":"turn":true,"flow",'
    b'["calibration",{"effort":"default","prompts":1,{"about":{},"flow":false,"report":{"baseline":'
    b'"optimized_robust","cost_passes":,"errors":{"calibrated":0.,"optimized_robust":0.},'
    b'"evaluations":,"matched_euler_steps":,"passes":,"seconds":,"skipped_passes":0,"steps":,'
    b'"winner":"calibrated"}},{"first_call":[2],"forecasts":[,"sigmas":[],"weights":[["ordinary",'
    b'["speed-up",{"add_ons":[],"checkpoint":"","continues":false,"first_sigma":14.6146,"guidance":'
    b'{"cfg":.0},"last_sigma":0.0,"loras":"","mask":0.0,"noise_schedule":"","sampler":"","shape":['
    b'],"shift":1.0,"sigmas":[0.0],"steps":20,"strengths":{},"windows":[]},{"about":{},"calls":20,'
    b'"carried":{"pace":"balanced","place":"first","seeds":[]}},{"rungs":[1,3],"steps":['
)


@dataclass(frozen=True, kw_only=True)
class Carried:
    """`learnt` is a calibration, Speed Up's plan as it ran or its outline, or None.

    `speed` is what Speed Up was asked for. A calibration has the run's own `key`, and with None it
    says that nothing learnt was used. Speed Up's plan needs no key, and has the `checksum` of its
    place, speed and setting. With neither a key nor a plan, the image was made by rule 1.
    """

    key: Key | None
    learnt: Any
    place: str
    seeds: tuple[int, ...]
    speed: str = ""
    turn: int = 0
    checksum: str = ""


def carried_record(carried: Carried) -> Record:
    """Returns what the image's plan holds, without the label that says where it was used."""
    if isinstance(carried.learnt, Plan) or carried.key is None:
        return plan_record(carried.learnt)
    key = carried.key.as_json()
    if carried.learnt is None:
        return Record(_ORDINARY, key, {})
    return to_record(replace(carried.learnt, key=key, about={}))


def carried_to_text(carried: Carried) -> str:
    record = carried_record(carried)
    label: dict[str, Any] = {"place": carried.place, "seeds": carried.seeds, "pace": carried.speed}
    label |= {"turn": carried.turn} if carried.turn else {}
    label |= {"checksum": carried.checksum} if carried.checksum else {}
    return record_to_text(replace(record, details={**record.details, "carried": label}))


def outline_of(text: str) -> str:
    """Shortens the text of a plan to a word that gives the same calls, for people to read past.

    Today's rule fits the weights to it again. Any other text is returned as it is.
    """
    carried = carried_from_text(text)
    if not (isinstance(plan := carried.learnt, Plan) and plan.rule == RULE):
        return text
    learnt, turn = "L" if plan.outline.is_learnt else "", f".{carried.turn}" if carried.turn else ""
    bits = sum(1 << call for call in plan.real)
    return f"5.{carried.checksum}.{bits:x}.{plan.outline.guided_from}{learnt}{turn}"


def _from_outline(checksum: str, bits: str, guided_from: str, learnt: str, turn: str) -> Carried:
    real = tuple(call for call in range(4 * len(bits)) if int(bits, 16) >> call & 1)
    outline = Outline(real=real, guided_from=int(guided_from), is_learnt=bool(learnt))
    return Carried(
        key=None, learnt=outline, place="", seeds=(), turn=int(turn or 0), checksum=checksum
    )


def carried_from_text(text: object) -> Carried:
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise ValueError("it is not a plan, or is too long for one")
    if text.startswith(TEXT_PREFIX):
        raise ValueError(
            "it is the text of an exported file, which is for `optimized-sigmas import` or the "
            "node Calibration from Text"
        )
    if not text.startswith(_PREFIXES):
        version = text.partition(".")[0]
        is_newer = version.isdecimal() and len(version) < 4 and int(version) > FORMAT_VERSION
        raise ValueError("it needs a newer Optimized Sigmas" if is_newer else "it is damaged")
    if outline := _OUTLINE.fullmatch(text):
        return _from_outline(*outline.groups(""))
    record = record_from_text(text)
    try:
        label = record.details["carried"]
        return Carried(
            key=None if record.kind in (_RULE, PLAN) and not record.key else Key.parse(record.key),
            learnt=_learnt_in(record),
            place=str(label["place"]),
            seeds=tuple(map(int, label["seeds"])),
            speed=str(label["pace"]),
            turn=int(label.get("turn", 0)),
            checksum=str(label.get("checksum", "")),
        )
    except (KeyError, TypeError, OverflowError) as error:
        raise ValueError("a part of it is missing") from error


def _learnt_in(record: Record) -> Any:
    if record.kind == SPEED_UP and record.version >= 4:
        raise ValueError("it holds what was learnt, and no plan")
    if record.kind == PLAN:
        return plan_from(record)
    if record.kind == _RULE:
        check_rule(record.details["rule"])
    return None if record.kind in (_ORDINARY, _RULE) else learnt_from_record(record)


def record_to_text(record: Record) -> str:
    """Compresses a line of JSON, followed by the arrays by name in little-endian float32."""
    shapes = {name: array.shape for name, array in record.tensors.items()}
    head = canonical_json([record.kind, record.key, record.details, shapes]).encode()
    body = b"".join(record.tensors[name].astype("<f4").tobytes() for name in sorted(shapes))
    stream = zlib.compressobj(9, zdict=_COMMON_WORDS)
    packed = stream.compress(head + b"\n" + body) + stream.flush()
    return f"{max(record.version, 3)}." + base64.urlsafe_b64encode(packed).decode().rstrip("=")


def record_from_text(text: str) -> Record:
    try:
        stream = zlib.decompressobj(zdict=_COMMON_WORDS)
        packed = base64.urlsafe_b64decode(text[2:] + "===")
        head, _, body = stream.decompress(packed, _MOST_BYTES).partition(b"\n")
        kind, key, details, shapes = fields = json.loads(head)
        canonical_json(fields)  # refuses NaN
        values, tensors = np.frombuffer(body, "<f4").astype(np.float32), {}
        for name, shape in sorted(shapes.items()):
            array, values = np.split(values, [math.prod(map(int, shape))])
            tensors[name] = array.reshape(shape)
        if not stream.eof:
            raise ValueError("its checksum was not reached")
        return Record(kind, dict(key), tensors, dict(details), version=int(text[0]))
    except (
        ValueError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
        zlib.error,
    ) as error:
        raise ValueError("it is cut short or changed") from error
