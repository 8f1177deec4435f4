"""What rides on the prompts: ControlNets, hooks, ranges and images."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

Cond = Mapping[str, Any]

_RANGES = (("start_percent", "end_percent"), ("clip_start_percent", "clip_end_percent"))
# What a text encoder gives. Which of these are there can depend on the words.
_TEXT = re.compile(r"cross_attn|pooled_output|attention_mask|conditioning_\w+|\w+_(ids|weights)")
_SEEN_ELSEWHERE = {"uuid", "model_conds", "control", "hooks", "guidance", *sum(_RANGES, ())}
_SEEN_ELSEWHERE |= {"control_apply_to_uncond", "strength"}


def conds_of(guider: Any) -> list[Cond]:
    return [cond for held in guider.original_conds.values() for cond in held]


def is_text(name: str) -> bool:
    return _TEXT.fullmatch(name) is not None


def range_of(cond: Cond) -> tuple[float, float]:
    """As fractions of the run."""
    starts = [cond.get(start, 0.0) for start, _ in _RANGES]
    return float(max(starts)), float(min(cond.get(end, 1.0) for _, end in _RANGES))


def controls_of(cond: Cond) -> Iterator[Any]:
    control = cond.get("control")
    while control is not None:
        yield control
        control = control.previous_controlnet


def hooks_of(cond: Cond) -> list[Any]:
    groups = [cond.get("hooks"), *(getattr(c, "extra_hooks", None) for c in controls_of(cond))]
    return [hook for group in groups for hook in getattr(group, "hooks", [])]


def extras_of(cond: Cond) -> dict[str, Any]:
    return {
        name: value
        for name, value in cond.items()
        if value is not None and name not in _SEEN_ELSEWHERE and not is_text(name)
    }


def holds_image(value: object) -> bool:
    """A latent or a picture, or an encoder's reading of one."""
    if isinstance(value, Tensor):
        return value.ndim >= 4
    if isinstance(value, dict):
        return any(map(holds_image, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_image, value))
    return hasattr(value, "image_embeds")


def with_text_of(prompt: Cond, cond: Cond) -> dict[str, Any]:
    """`cond` with the words of `prompt`. Its guidance, images, controls and range stay."""
    words = {name: value for name, value in prompt.items() if is_text(name) or name == "uuid"}
    words |= {name: value for name, value in extras_of(prompt).items() if not holds_image(value)}
    return {name: value for name, value in cond.items() if not is_text(name)} | words


def percent_ranges(cond: Cond) -> Iterator[tuple[float, float]]:
    yield range_of(cond)
    for control in controls_of(cond):
        yield control.timestep_percent_range
    for hook in hooks_of(cond):
        starts = [frame.start_percent for frame in hook.hook_keyframe.keyframes]
        yield from zip(starts, [*starts[1:], 1.0], strict=False)
