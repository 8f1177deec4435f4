"""A speed-up as a record. Whatever is read is checked first."""

from __future__ import annotations

import numpy as np

from ..checks import check_integer, check_number
from ..solvers.shortcut import TERMS, Shortcut
from ..speeding.speed_up import MOST_CALLS, Rung, SpeedUp
from .calibration_records import MAX_WEIGHT
from .records import Record
from .setting import SPEED_UP


def speed_up_record(learnt: SpeedUp) -> Record:
    rungs = [(rung.calls, rung.error, rung.is_measured) for rung in learnt.rungs]
    steps = [
        np.column_stack(
            [(*rung.shortcut.kept, learnt.calls), (0, *rung.motion, 0), rung.shortcut.weights]
        )
        for rung in learnt.rungs
    ]
    tensors = {
        "rungs": np.array(rungs, dtype=np.float32).reshape(-1, 3),
        "steps": np.vstack([np.zeros((0, 2 + TERMS)), *steps]).astype(np.float32),
    }
    return Record(SPEED_UP, learnt.key, tensors, {"calls": learnt.calls, "about": learnt.about}, 3)


def speed_up_from(record: Record) -> SpeedUp:
    try:
        rungs, steps = record.tensors["rungs"], record.tensors["steps"]
        calls = check_integer("its number of calls", record.details["calls"], 2, MOST_CALLS)
        about = dict(record.details["about"])
        check_number("its date", about.get("made", 0), 0, 1e10)
    except (KeyError, TypeError) as error:
        raise ValueError(f"a part of it is missing or of the wrong type ({error})") from error
    if rungs.shape[1:] != (3,) or steps.shape[1:] != (2 + TERMS,):
        raise ValueError("its arrays have the wrong shapes")
    if not ((np.abs(steps) <= MAX_WEIGHT).all() and (np.abs(rungs) <= MAX_WEIGHT).all()):
        raise ValueError(f"it has a weight that is not a number within ±{MAX_WEIGHT:g}")
    counts = rungs[:, 0].astype(int)
    if (np.diff(counts, prepend=0) <= 0).any() or (counts + 1).sum() != len(steps):
        raise ValueError("its arrays do not fit its numbers of calls")
    tables = np.split(steps, np.cumsum(counts + 1))
    found = tuple(_rung(*each, calls) for each in zip(rungs, tables, strict=False))
    return SpeedUp(calls=calls, rungs=found, key=record.key, about=about)


def _rung(facts: np.ndarray, table: np.ndarray, calls: int) -> Rung:
    kept = table[:, 0].astype(int)
    if (kept[0], kept[-1]) != (0, calls) or (np.diff(kept) <= 0).any():
        raise ValueError(f"the calls that it keeps do not rise from the first of {calls}")
    return Rung(
        shortcut=Shortcut(calls=calls, kept=tuple(kept[:-1].tolist()), weights=table[:, 2:]),
        error=abs(float(facts[1])),
        motion=tuple(table[1:-1, 1].tolist()),
        is_measured=bool(facts[2]),
    )
