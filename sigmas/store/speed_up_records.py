"""What Speed Up has learnt, and a plan that an image carries, as records of format 4."""

from __future__ import annotations

import numpy as np

from ..checks import check_integer, check_number
from ..speeding.learnt import Learnt
from ..speeding.plan import HISTORY, Plan
from ..speeding.planning import RULE
from ..speeding.reading import MOST_CALLS
from .calibration_records import MAX_WEIGHT
from .key import SPEED_UP, StoredKey
from .records import NewerFormatError, Record

PLAN = "plan"
_MOST_BANDS = 64


def learnt_record(learnt: Learnt) -> Record:
    bands = np.array([learnt.band_names, learnt.band_shares], dtype=np.float32)
    details = {name: getattr(learnt, name) for name in ("calls", "seen", "renders", "about")}
    tensors = {"factors": learnt.factors, "bands": bands}
    return Record(SPEED_UP, learnt.key, tensors, details | {"rule": RULE}, version=4)


def learnt_from(record: Record) -> Learnt:
    try:
        details, factors, bands = record.details, record.tensors["factors"], record.tensors["bands"]
        check_rule(details["rule"])
        calls = check_integer("its number of calls", details["calls"], 1, MOST_CALLS)
        renders = check_integer("its number of renders", details["renders"], 1, 10**9)
        seen = check_number("the values that it saw", details["seen"], 1e-30, 1e15)
        about = dict(details["about"])
        check_number("its date", about.get("made", 0), 0, 1e10)
    except (KeyError, TypeError) as error:
        raise ValueError(f"a part of it is missing or of the wrong type ({error})") from error
    has_shape = factors.ndim == 3 and factors.size and factors.shape[1] in (calls, 2 * calls)
    if not (has_shape and bands.shape == (2, len(factors)) and len(factors) <= _MOST_BANDS):
        raise ValueError("its arrays have the wrong shapes")
    names, shares = bands
    in_range = (names >= 0) & (names < 1e4) & (shares > 0) & (shares <= 1)
    if not (np.isfinite(factors).all() and in_range.all() and (np.diff(names) >= 1).all()):
        raise ValueError("it has a value that is out of range")
    return Learnt(
        calls=calls,
        factors=factors,
        band_names=names.astype(int),
        band_shares=shares,
        seen=seen,
        renders=renders,
        key=record.key,
        about=about,
    )


def plan_record(plan: Plan, key: StoredKey) -> Record:
    tensors = {name: getattr(plan, name) for name in ("answers", "forecasts", "error_per_miss")}
    return Record(PLAN, key, tensors, {"real": plan.real, "rule": RULE}, version=4)


def plan_from(record: Record) -> Plan:
    """It raises KeyError or TypeError if a part is missing."""
    check_rule(record.details["rule"])
    names = "answers", "forecasts", "error_per_miss"
    answers, forecasts, error_per_miss = arrays = [record.tensors[n].astype(float) for n in names]
    calls = check_integer("its number of calls", error_per_miss.size, 1, MOST_CALLS)
    shapes = {(calls, HISTORY), (calls, HISTORY + 2)}
    if answers.shape not in shapes or forecasts.shape != answers.shape or error_per_miss.ndim != 1:
        raise ValueError("its arrays have the wrong shapes")
    if not all((np.abs(each) <= MAX_WEIGHT).all() for each in arrays):
        raise ValueError(f"it has a weight that is not a number within ±{MAX_WEIGHT:g}")
    real = tuple(check_integer("a call", call, 0, calls - 1) for call in record.details["real"])
    if real[:1] != (0,) or (np.diff(real) <= 0).any():
        raise ValueError(f"its real calls do not rise from the first of {calls}")
    return Plan(real=real, answers=answers, forecasts=forecasts, error_per_miss=error_per_miss)


def check_rule(rule: object) -> None:
    if check_integer("its rule", rule, 1, 10**6) > RULE:
        raise NewerFormatError("it needs a newer Optimized Sigmas")
