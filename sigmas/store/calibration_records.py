"""A calibration as a record. Whatever is read is checked first."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from ..calibrating.calibration import Calibration
from ..calibrating.effort import MAX_CALIBRATED_STEPS
from ..calibrating.report import Report
from ..checks import check_integer, check_number, one_line, sigma_ceiling
from ..solvers.forecasts import FORECAST_TERMS, Forecasts
from ..solvers.plans import Step
from .key import CALIBRATION
from .records import Record

MAX_WEIGHT = 1e6
_MAX_TERMS = 8


def calibration_record(calibration: Calibration) -> Record:
    plan = calibration.plan
    weights = np.zeros((len(plan), max(len(step.weights) for step in plan)), dtype=np.float32)
    for row, step in zip(weights, plan, strict=True):
        row[: len(step.weights)] = step.weights
    tensors = {
        "sigmas": calibration.sigmas.numpy(),
        "first_call": np.array([plan[0].sigma, calibration.input_scale], dtype=np.float32),
        "weights": weights,
    }
    if calibration.forecasts:
        rows = [forecast or (0,) * FORECAST_TERMS for forecast in calibration.forecasts]
        tensors["forecasts"] = np.array(rows, dtype=np.float32)
    if calibration.motion:
        tensors["motion"] = np.array(calibration.motion, dtype=np.float32)
    report = asdict(calibration.report)
    details = {"flow": calibration.flow, "report": report, "about": calibration.about}
    return Record(CALIBRATION, calibration.key, tensors, details, version=3)


def from_record(record: Record) -> Calibration:
    if record.kind != CALIBRATION:
        raise ValueError(f"it holds {record.kind!r}, not a calibration")
    try:
        sigmas, first_call, weights = (
            record.tensors[n] for n in ("sigmas", "first_call", "weights")
        )
        flow = record.details["flow"] is True
        report = _checked_report(Report(**record.details["report"]))
        about = dict(record.details.get("about", {}))
        check_number("its date", about.get("made", 0), 0, 1e10)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"a part of it is missing or of the wrong type ({error})") from error
    if (
        sigmas.shape != (report.steps + 1,)
        or first_call.shape != (2,)
        or weights.shape not in [(report.steps, terms) for terms in range(2, _MAX_TERMS + 1)]
        or any(tensor.dtype != np.float32 for tensor in record.tensors.values())
    ):
        raise ValueError(f"its arrays do not fit its {report.steps} steps")
    call, input_scale = first_call.tolist()
    ceiling = sigma_ceiling(flow)
    ends = sigmas[-1] >= 0
    if not ((np.diff(sigmas) < 0).all() and ends and sigmas[1] < call <= sigmas[0] <= ceiling):
        raise ValueError("its sigmas do not fall from the model's range to 0")
    if not ((np.abs(weights) <= MAX_WEIGHT).all() and abs(input_scale) <= MAX_WEIGHT):
        raise ValueError(f"it has a weight that is not a number within ±{MAX_WEIGHT:g}")
    calls = [call, *sigmas[1:-1].tolist()]
    plan = tuple(Step.of(sigma, row) for sigma, row in zip(calls, weights.tolist(), strict=True))
    forecasts = _checked_forecasts(record.tensors.get("forecasts"), report.steps)
    first, last = sigmas[[0, -1]].tolist()
    motion = record.tensors.get("motion", np.zeros(0))
    if motion.shape not in [(0,), (report.steps - 1,)] or not np.isfinite(motion).all():
        raise ValueError(f"its motion does not fit its {report.steps} steps")
    return Calibration(
        first_sigma=first,
        input_scale=input_scale,
        plan=plan,
        flow=flow,
        report=report,
        key=record.key,
        last_sigma=last,
        forecasts=forecasts,
        about=about,
        motion=tuple(motion.tolist()),
    )


def _checked_forecasts(rows: np.ndarray | None, steps: int) -> Forecasts:
    if rows is None:
        return ()
    if rows.shape != (steps, FORECAST_TERMS) or not (np.abs(rows) <= MAX_WEIGHT).all():
        raise ValueError(f"its forecasts of guidance do not fit its {steps} steps")
    return tuple(tuple(row.tolist()) if row.any() else () for row in rows)


def _checked_report(report: Report) -> Report:
    check_integer("its step count", report.steps, 1, MAX_CALIBRATED_STEPS)
    check_integer("its cost", report.evaluations, 0, 10**9)
    check_integer("its Euler step count", report.matched_euler_steps, 0, 10**9)
    for passes in (report.passes, report.cost_passes, report.skipped_passes):
        check_integer("a count of passes", passes, 0, 10**9)
    check_number("its time", report.seconds, 0, 1e9)
    for name in (*report.errors.keys(), report.baseline, report.winner):
        if name != one_line(name):
            raise ValueError("a name in its report is not plain text")
        check_number("an error in its report", report.errors[name], 0, 1e300)
    return report
