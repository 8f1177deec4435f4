"""The keys of formats 1 and 2, which also held what a model's patches were made of.

A key of format 2 is converted. One of format 1 cannot be, since it has a single fingerprint for the
checkpoint and all its patches, so a run is put into its terms instead.
"""

from __future__ import annotations

import math
from typing import Any

from ..store.key import Key, StoredKey
from ..store.setting import Setting, guidance_scales

# Format 1 rounded guidance to this.
_GUIDANCE_STEP = 0.5
_FORMAT_1_PARTS = {
    "model": "the model",
    "noise_schedule": "the noise schedule",
    "guidance": "cfg",
    "shape": "the latent size",
}


def converted_key(stored: StoredKey) -> Key | None:
    """Returns a key of format 2 in today's terms, and None for format 1 or a script's own key."""
    if "parts" not in stored:
        return None
    parts, strengths, guidance = map(stored.get, ("parts", "strengths", "guidance"))
    if not (isinstance(parts, dict) and isinstance(strengths, dict) and isinstance(guidance, dict)):
        raise ValueError("its setting has no valid parts, strengths or guidance")
    add_ons = [name for name in parts if name not in ("model", "LoRAs")]
    total = strengths.get("the sum of AND weights")  # a WebUI's
    add_ons += [f"AND weights of {total:g}"] if total and isinstance(total, float) else []
    changed = {
        "checkpoint": parts.get("model"),
        "loras": parts.get("LoRAs", ""),
        "strengths": {n: v for n, v in strengths.items() if n.startswith(("LoRA ", "merge "))},
        "add_ons": sorted(add_ons),
        "guidance": guidance_scales(guidance),
        "mask": stored.get("masked"),
    }
    return Key.parse({**stored, **changed})


def names_a_model(stored: StoredKey) -> bool:
    """Whether a key that cannot be converted is format 1's, and not one that a script made up."""
    return "model" in stored


def stated_guidance(stored: StoredKey) -> dict[str, float]:
    """Returns the scales of guidance in a key that cannot be converted."""
    scales = stored.get("guidance")
    return guidance_scales(scales) if isinstance(scales, dict) else {}


def stated_traits(stored: StoredKey) -> list[str]:
    """Returns the latent size and any unusual effort in such a key, for the list."""
    shape, effort = stored.get("shape"), stored.get("effort", "default")
    sizes = ["×".join(map(str, shape))] if isinstance(shape, list) else []
    return sizes + ([] if effort == "default" else [str(effort)])


def format_1_key(setting: Setting, model: str | None) -> dict[str, Any]:
    """Returns the key that format 1 had for this run, if `model` is its fingerprint."""
    shape = list(setting.shape)
    if len(shape) >= 3:
        shape[-2:] = [2 ** round(math.log2(shape[-2] * shape[-1]))]
    guidance = setting.guidance.items()
    return {
        "model": model,
        "noise_schedule": setting.schedule.digest,
        "guidance": {name: round(v / _GUIDANCE_STEP) * _GUIDANCE_STEP for name, v in guidance},
        "shape": shape,
        "steps": setting.steps,
        "first_sigma": float(f"{setting.sigmas[0]:.4g}"),
        "effort": setting.effort,
        "prompts": setting.prompts,
    }


def format_1_changes(stored: StoredKey, setting: Setting) -> list[str]:
    """Says in words how the run differs from those parts that the key has."""
    now = format_1_key(setting, setting.identity.format_1() if names_a_model(stored) else None)
    differing = (part for part in _FORMAT_1_PARTS if stored.get(part, now[part]) != now[part])
    return [f"{_FORMAT_1_PARTS[part]} changed" for part in differing]
