"""A guider's fingerprint in format 1, which never changes. Only such files need it."""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Mapping
from typing import Any

import comfy.model_base
import comfy.model_patcher
import comfy.samplers

from ...sigmas.legacy.fingerprint import Digested, digested, fingerprint
from .. import host
from ..identity.conditioning import controls_of
from ..identity.weights import (
    Changes,
    Network,
    captured,
    change,
    changes_of,
    is_compiled,
    network_of,
    prediction_of,
)

# Patches often hold the model itself, whose loaded state varies.
_OPAQUE = (
    comfy.model_patcher.ModelPatcher,
    comfy.model_base.BaseModel,
    comfy.samplers.CFGGuider,
    uuid.UUID,
)
_REMEMBERED = 8
_remembered: dict[Hashable, Digested] = {}


def _only_compiles(wrapper: object) -> bool:
    held = captured(wrapper)
    modules = [m for one in held for m in (one.values() if isinstance(one, dict) else [one])]
    return bool(modules) and all(map(is_compiled, modules))


def _wrappers_of(patcher: Any) -> dict[str, Any]:
    """Without those that swap in a compiled copy of the network, which computes the same."""
    found = {}
    for kind, by_key in getattr(patcher, "wrappers", {}).items():
        kept = {k: v for k, v in by_key.items() if not (v and all(map(_only_compiles, v)))}
        if kept or not by_key:
            found[kind] = kept
    return found


def _options_of(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name != "torch_compile_kwargs"}


def _replaced_objects(patcher: Any) -> dict[str, Any]:
    sampling, found = host.sampling_of(patcher), {}
    for name, part in patcher.object_patches.items():
        if part is not sampling and not is_compiled(part):
            found[name] = part
    return found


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
        _replaced_objects(patcher),
        _options_of(patcher.model_options),
        _wrappers_of(patcher),
        *prediction_of(patcher),
        _steering(guider),
        opaque=_OPAQUE,
    )
