"""The keys of formats 1 and 2, which also held what a model's patches were made of."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .setting import Key, Setting

# Format 1 rounded guidance to this.
_GUIDANCE_STEP = 0.5
_SCALE = re.compile(r"(\w+_)?cfg\d?|embedded|image")


def is_format_1(key: Key) -> bool:
    """So is the empty key of a calibration that a script made."""
    return not {"parts", "checkpoint"} & key.keys()


def guidance_scales(numbers: Mapping[str, Any]) -> dict[str, float]:
    """Those of a guider's attributes that count."""
    plain = {name: value for name, value in numbers.items() if type(value) in (int, float)}
    return {name: float(value) for name, value in plain.items() if _SCALE.fullmatch(name)}


def upgraded(key: Key) -> Key:
    """A key of format 2 in today's terms. Any other stays as it is."""
    with suppress(
        KeyError, TypeError, AttributeError, ValueError
    ):  # a shared file may hold anything
        parts = dict(key["parts"])
        if total := key["strengths"].get("the sum of AND weights"):  # a WebUI's
            parts[f"AND weights of {total:g}"] = ""
        kept = {name: key[name] for name in key.keys() - {"parts", "masked", "can_split"}}
        return kept | {
            "checkpoint": parts.pop("model"),
            "loras": parts.pop("LoRAs", ""),
            "strengths": {
                n: v for n, v in key["strengths"].items() if n.startswith(("LoRA ", "merge "))
            },
            "add_ons": sorted(parts),
            "guidance": guidance_scales(key["guidance"]),
            "mask": float(key["masked"]),
        }
    return key


def format_1_key(setting: Setting, model: str | None) -> dict[str, Any]:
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
