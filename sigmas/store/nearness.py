"""Whether a calibration is near enough to a run to serve it, and if not, what has changed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ..noise.noise_schedule import to_lambda
from .setting import Key, Setting, is_format_1

# The largest ratios, and differences, that still count as near. docs/formats.md explains them.
NEAR_SIZE = 1.5
NEAR_SHIFT = 1.5
NEAR_STRENGTH = 0.15
NEAR_LAMBDA = 0.1
_FORMAT_1_PARTS = {
    "model": "the model",
    "noise_schedule": "the noise schedule",
    "guidance": "guidance",
    "shape": "the latent size",
}


def near_guidance(steps: int) -> float:
    """The largest ratio. More steps leave a smaller error, in which a misfit shows sooner."""
    return 1 + max(0.05, 0.2 * min(1, 6 / steps) ** 2)


def changes(key: Key, setting: Setting) -> list[str]:
    """In words, what is too far from the stored `key`, the gravest first. Empty if it is near."""
    if is_format_1(key):
        now = setting.key
        differing = (p for p in _FORMAT_1_PARTS if key.get(p, now[p]) != now[p])
        return [f"{_FORMAT_1_PARTS[part]} changed" for part in differing]
    try:
        return list(_changes(key, setting.exact_key))
    except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError):
        return ["the stored setting cannot be read"]  # a shared file may hold anything


def guidance_changes(old: Mapping[str, float], new: Mapping[str, float], steps: int) -> list[str]:
    return [
        _moved("guidance" if name == "cfg" else f"guidance ({name})", old.get(name), new.get(name))
        for name in sorted({*old, *new})
        if not _within(old.get(name), new.get(name), near_guidance(steps))
    ]


def _changes(old: Key, new: Key) -> Iterator[str]:
    parts = sorted({*old["parts"], *new["parts"]}, key=lambda part: (part != "model", part))
    differing = [part for part in parts if old["parts"].get(part) != new["parts"].get(part)]
    yield from (f"the {part} changed" for part in differing)
    if old["noise_schedule"] != new["noise_schedule"]:
        yield "the noise schedule changed"
        return
    if not differing:
        for name in sorted({*old["strengths"], *new["strengths"]}):
            before, after = old["strengths"].get(name), new["strengths"].get(name)
            if None in (before, after) or abs(before - after) > NEAR_STRENGTH * max(1, abs(before)):
                yield _moved(name, before, after)
    if old["steps"] != new["steps"]:
        yield _moved("steps", old["steps"], new["steps"])
    yield from guidance_changes(old["guidance"], new["guidance"], new["steps"])
    if not _within(old["shift"], new["shift"], NEAR_SHIFT):
        yield _moved("shift", old["shift"], new["shift"])
    if not _sizes_near(old["shape"], new["shape"]):
        before, after = ("×".join(map(str, key["shape"])) for key in (old, new))
        yield f"the latent size changed from {before} to {after}"
    if old["masked"] != new["masked"]:
        yield "the latent has a mask" if new["masked"] else "the latent has no mask"
    if old["continues"] != new["continues"]:
        yield "the run continues another" if new["continues"] else "the run starts from noise"
    for end in ("first", "last"):
        before, after = old[f"{end}_sigma"], new[f"{end}_sigma"]
        lambdas = to_lambda([before, after], new["noise_schedule"] == "flow")
        if before != after and not abs(lambdas[0] - lambdas[1]) <= NEAR_LAMBDA:
            yield _moved(f"the {end} sigma", before, after)


def _moved(name: str, before: Any, after: Any) -> str:
    before, after = ("none" if value is None else f"{value:.3g}" for value in (before, after))
    return f"{name} changed from {before} to {after}"


def _within(first: float | None, second: float | None, ratio: float) -> bool:
    if first is None or second is None or first * second <= 0:
        return first == second
    return abs(math.log(first / second)) <= math.log(ratio) + 1e-9


def _sizes_near(old: list[int], new: list[int]) -> bool:
    """The same channels, and about the same frames and area."""
    space = 2 if len(old) >= 3 else 1
    return (
        (len(old), old[0]) == (len(new), new[0])
        and _within(math.prod(old[-space:]), math.prod(new[-space:]), NEAR_SIZE)
        and _within(math.prod(old[1:-space]), math.prod(new[1:-space]), NEAR_SIZE)
    )
