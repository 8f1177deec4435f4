"""A guider's fingerprint and guidance in format 1. Stored keys hold them, so they never change."""

from __future__ import annotations

import uuid
from collections.abc import Hashable
from typing import Any

import comfy.model_base
import comfy.model_patcher
import comfy.samplers

from ...sigmas.hosting import Digested, digested, fingerprint
from .. import host
from .conditioning import controls_of
from .patches import options_of, replaced_objects, wrappers_of
from .weights import Changes, Network, change, changes_of, network_of

# Patches often hold the model itself, whose loaded state varies.
_OPAQUE = (
    comfy.model_patcher.ModelPatcher,
    comfy.model_base.BaseModel,
    comfy.samplers.CFGGuider,
    uuid.UUID,
)
_REMEMBERED = 8
_remembered: dict[Hashable, Digested] = {}


def _large_part(part: object, outline: Hashable, tensors: Any, digests: Any) -> Digested:
    """Walking thousands of layers takes longer than a look-up may, so it is done once."""
    key = outline, digests
    found = _remembered.pop(key, None)
    _remembered[key] = found = found or digested(
        part, _OPAQUE, dict(zip(map(id, tensors), digests, strict=True))
    )
    if len(_remembered) > _REMEMBERED:
        del _remembered[next(iter(_remembered))]
    return found


def _changes_part(part: object, version: Hashable, changes: Changes) -> Digested:
    outline = tuple((one.layer, one.strength, one.kept, one.outline) for one in changes.all)
    return _large_part(part, (version, outline), changes.tensors, changes.digests)


def _steering(guider: Any) -> set[str]:
    """ControlNets and hooked LoRAs ride on the prompt, but change the model."""
    found = set()
    for cond in guider.original_conds.get("positive", []):
        for control in controls_of(cond):
            kind = type(control).__name__
            found.add(fingerprint((kind, control.strength, control.timestep_percent_range)))
        for hook in getattr(cond.get("hooks"), "hooks", []):
            held = getattr(hook, "weights", None), getattr(hook, "_strength_model", None)
            weights = _changes_part(held, repr(held[1]), Changes.read([change("", 0, 1, 1, held)]))
            found.add(fingerprint(type(hook).__name__, weights))
    return found


def prediction_of(patcher: Any) -> tuple[list[str], list[float]]:
    sampling = host.sampling_of(patcher)
    # The class is made on the fly, and its bases say what the network predicts.
    kind = [base.__name__ for base in type(sampling).__bases__]
    scales = [getattr(sampling, name, 1.0) for name in ("sigma_data", "noise_scale", "multiplier")]
    return kind, [float(scale) for scale in scales]


def model_fingerprint(
    guider: Any, network: Network | None = None, changes: Changes | None = None
) -> str:
    """A compiled model has the uncompiled one's. Pass what has been read already."""
    patcher = guider.model_patcher
    network = network or network_of(patcher)
    changes = changes or Changes.read(changes_of(patcher))
    weights = network.weights
    return fingerprint(
        _large_part(weights, tuple(weights), weights.values(), network.digests),
        _changes_part(patcher.patches, patcher.patches_uuid, changes),
        replaced_objects(patcher),
        options_of(patcher.model_options),
        wrappers_of(patcher),
        *prediction_of(patcher),
        _steering(guider),
        opaque=_OPAQUE,
    )


def guidance(guider: Any) -> dict[str, float]:
    """Every number that the guider holds (cfg, cfg1, …), and Flux's embedded guidance."""
    scales = {name: float(v) for name, v in vars(guider).items() if isinstance(v, int | float)}
    for cond in guider.original_conds.get("positive", [])[:1]:
        if isinstance(cond.get("guidance"), int | float):
            scales["embedded"] = float(cond["guidance"])
    return scales
