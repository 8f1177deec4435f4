"""Reads the Calibration data that bf42b8c wrote: `1.TAG.BODY` for each pass.

The tag is a digest of the run. The body is zlib in URL-safe base64: `_HEAD`, then little-endian
float32 for the first sigma, the last, the input scale, and each step's row.
"""

from __future__ import annotations

import base64
import hashlib
import struct
import zlib
from dataclasses import replace

import numpy as np

from ...sigmas import Calibration
from ...sigmas.hosting import FREE_PAIR, Decision, Report, Run, use_given
from ...sigmas.solvers.fitted import Solver
from ...sigmas.solvers.forecasts import FORECAST_TERMS
from ...sigmas.solvers.plans import Step
from ...sigmas.store.calibration_records import from_record
from ...sigmas.store.records import canonical_json
from ...sigmas.store.sharing import to_record
from .. import host, image_plans
from ..describing import model, prompts
from ..describing.stretch import Stretch

# Whether it is for a flow model, its steps, and the weights in each.
_HEAD = struct.Struct("<?BB")
_MOST_BYTES = 4096
_UNCHECKED = (
    "The pasted Calibration data was used, but under a patch this older form cannot be checked "
    "against the model. Remove that override if you have changed the checkpoint."
)


def pasted_decision(stretch: Stretch, run: Run) -> Decision | None:
    pasted = image_plans.pasted(image_plans.CALIBRATION)
    entries = [
        each.partition(".")[2] for each in pasted if each.startswith(image_plans.OLDER_PREFIX)
    ]
    if not entries:
        return None
    tag, cause = _tag(stretch, run), "it is for another model or setting"
    # A tag also held the strengths inside patches, so under one a mismatch proves nothing.
    unchecked = entries if model.patches() else []
    for entry in [each for each in entries if each.startswith(f"{tag}.")] + unchecked:
        try:
            found = _read(entry.partition(".")[2])
            ends = [found.first_sigma, found.last_sigma], run.levels[[0, -1]]
            if len(found.plan) == run.setting.steps and np.allclose(*ends, rtol=1e-3, atol=0):
                decision = use_given(run, found)
                is_sure = entry.startswith(tag) or decision.note
                return decision if is_sure else replace(decision, note=_UNCHECKED)
        except ValueError as error:
            cause = str(error).rstrip(".")
    host.note(stretch.p, f"The image's plan was passed over: {cause}.")
    return None


def _tag(stretch: Stretch, run: Run) -> str:
    setting, identity = run.setting, run.identity
    parts = {each.partition(":")[0]: "" for each in identity.add_ons if not each.startswith("AND")}
    parts |= {"model": identity.checkpoint} | ({"LoRAs": identity.loras} if identity.loras else {})
    strengths = dict(identity.strengths)
    for count, control in enumerate(model.controls(), 1):
        strengths[f"ControlNet {count} strength"] = float(control.strength)
    if (total := sum(prompts.weights(stretch.extra_args))) != 1:
        strengths["the sum of AND weights"] = total
    kind = [setting.shape, setting.steps, run.latent.covering_mask is not None, setting.continues]
    described = [parts, strengths, dict(run.guidance.scales), kind]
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
