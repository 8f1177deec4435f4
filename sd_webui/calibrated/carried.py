"""The calibrations of an image, as short text in its infotext.

Each is a tag, which says what run it served, and the solver as it ran. docs/webui.md has the form.
"""

from __future__ import annotations

import base64
import hashlib
import struct
import zlib

import numpy as np

from ...sigmas.hosting import (
    FORECAST_TERMS,
    FREE_PAIR,
    Calibration,
    Report,
    Run,
    Solver,
    Step,
    canonical_json,
    from_record,
    to_record,
)

_VERSION = "1"
# Whether it is for a flow model, its steps, and the weights in each.
_HEAD = struct.Struct("<?BB")
_MOST_BYTES = 4096


def entry_for(run: Run, solver: Solver) -> str:
    terms = max(len(step.weights) for step in solver.plan)
    rows = np.zeros((len(solver.plan), 1 + terms + FORECAST_TERMS))
    for row, step in zip(rows, solver.plan, strict=True):
        row[: 1 + len(step.weights)] = step.sigma, *step.weights
    for row, forecast in zip(rows, solver.forecasts, strict=False):
        row[1 + terms :] = forecast or 0
    values = np.append([solver.first_sigma, solver.last_sigma, solver.input_scale], rows)
    packed = _HEAD.pack(solver.flow, len(rows), terms) + values.astype("<f4").tobytes()
    body = base64.urlsafe_b64encode(zlib.compress(packed, 9)).decode().rstrip("=")
    return f"{_VERSION}.{_tag(run)}.{body}"


def find(text: str, run: Run) -> Calibration | None:
    """The calibration in `text` that served a run like this one. Damage raises ValueError."""
    for entry in text.split():
        version, _, rest = entry.partition(".")
        tag, _, body = rest.partition(".")
        if version != _VERSION:
            newer = version.isdecimal() and body
            raise ValueError("it needs a newer Optimized Sigmas" if newer else "it is damaged")
        if tag == _tag(run):
            found, setting = _read(body), run.setting
            ends = [found.first_sigma, found.last_sigma], [setting.first_sigma, setting.last_sigma]
            if np.allclose(*ends, rtol=1e-3, atol=0):
                return found
    return None


def _tag(run: Run) -> str:
    """Holds nothing that depends on the device or the precision, as the weights of a patch do."""
    setting, parts = run.setting, run.identity.parts
    files = {name: parts[name] if name in ("model", "LoRAs") else "" for name in parts}
    kind = [setting.shape, setting.steps, setting.masked, setting.continues]
    described = [files, dict(run.identity.strengths), dict(run.guidance), kind]
    return hashlib.sha256(canonical_json(described).encode()).hexdigest()[:8]


def _read(body: str) -> Calibration:
    try:
        stream = zlib.decompressobj()
        packed = stream.decompress(base64.urlsafe_b64decode(body + "==="), _MOST_BYTES)
        flow, steps, terms = _HEAD.unpack_from(packed)
        values = np.frombuffer(packed, "<f4", offset=_HEAD.size)
        rows = values[3:].reshape(steps, 1 + terms + FORECAST_TERMS).tolist()
        if not stream.eof:
            raise ValueError("its checksum is missing")
    except (ValueError, zlib.error, struct.error) as error:
        raise ValueError("it is cut short or changed") from error
    first, last, scale = values[:3].tolist()
    plan = tuple(Step.of(row[0], row[1 : 1 + terms]) for row in rows)
    forecasts = tuple(tuple(row[1 + terms :]) for row in rows)
    solver = Solver(first, scale, plan, flow, last, forecasts)
    # Through a record, so that it is checked as a file is.
    report = Report(steps, FREE_PAIR, {FREE_PAIR: 0.0}, 0, 0, 0.0, FREE_PAIR)
    return from_record(to_record(Calibration.of(solver, report)))
