"""What Speed Up has learnt, and a plan that an image carries, as records."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from ..checks import check_integer, check_number
from ..speeding.learnt import Learnt
from ..speeding.observing import PROJECTIONS
from ..speeding.plan import HISTORY, RULE, Calls, Outline, Plan
from ..speeding.reading import MOST_CALLS
from .calibration_records import MAX_WEIGHT
from .key import SPEED_UP
from .records import NewerFormatError, Record

PLAN = "plan"
_MOST_BANDS = 64


def learnt_record(learnt: Learnt) -> Record:
    bands = np.array([learnt.band_names, learnt.band_shares], dtype=np.float32)
    details = {name: getattr(learnt, name) for name in ("calls", "seen", "renders", "about")}
    tensors = {"factors": learnt.factors, "bands": bands}
    # Every rule reads these alike, and an earlier release would refuse a later rule's number.
    return Record(SPEED_UP, learnt.key, tensors, details | {"rule": 1}, version=4)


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


def plan_record(plan: Plan) -> Record:
    tensors = {"answers": plan.answers, "forecasts": plan.forecasts}
    tensors |= {} if plan.fingerprints is None else {"fingerprints": plan.fingerprints}
    details = asdict(plan.outline) | {"borders": plan.borders, "rule": plan.rule}
    return Record(PLAN, {}, tensors, details, version=5)


def plan_from(record: Record) -> Plan:
    """It raises KeyError or TypeError if a part is missing. A plan of any rule can be followed."""
    details = record.details
    answers, forecasts = arrays = [
        record.tensors[n].astype(float) for n in ("answers", "forecasts")
    ]
    if answers.shape[1:] not in {(HISTORY,), (HISTORY + 2,)} or forecasts.shape != answers.shape:
        raise ValueError("its arrays have the wrong shapes")
    if not all((np.abs(each) <= MAX_WEIGHT).all() for each in arrays):
        raise ValueError(f"it has a weight that is not a number within ±{MAX_WEIGHT:g}")
    fingerprints = record.tensors.get("fingerprints")
    if fingerprints is not None and (
        fingerprints.shape[1:] != (PROJECTIONS,) or not fingerprints.size
    ):
        raise ValueError("its arrays have the wrong shapes")
    calls = check_integer("its number of calls", len(answers), 1, MOST_CALLS)

    def checked(listed: Any) -> Calls:
        return tuple(check_integer("a call", call, 0, calls - 1) for call in listed)

    real = checked(details["real"])
    if real[:1] != (0,) or (np.diff(real) <= 0).any():
        raise ValueError(f"its real calls do not rise from the first of {calls}")
    (guided_from,) = checked([details.get("guided_from", 0)])
    is_learnt = bool(details.get("is_learnt"))
    return Plan(
        outline=Outline(real=real, guided_from=guided_from, is_learnt=is_learnt),
        answers=answers,
        forecasts=forecasts,
        borders=checked(details.get("borders", ())),
        rule=check_integer("its rule", details["rule"], 1, 10**6),
        fingerprints=None if fingerprints is None else fingerprints.astype(float),
    )


def check_rule(rule: object) -> None:
    if check_integer("its rule", rule, 1, 10**6) > RULE:
        raise NewerFormatError("it needs a newer Optimized Sigmas")
