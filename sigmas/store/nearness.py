"""Whether what was learnt is near enough to a run to serve it, and if not, what has changed."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from ..checks import one_line
from ..noise.noise_schedule import to_lambda
from ..steps.moving import BRIDGED
from .key import Key
from .setting import Setting

# The largest ratios that still count as near. benchmarks/carry_over measures what they cost.
NEAR_GUIDANCE = 1.5
NEAR_SHIFT = 1.5
NEAR_SIZE = 2.0
# The largest differences: in λ where img2img starts, in a LoRA's strength, and in opacity.
NEAR_ENDS = 0.9
NEAR_STRENGTH = 0.15
NEAR_MASK = 0.1


def changes(key: Key, setting: Setting) -> list[str]:
    """Says in words what is too far from the stored `key`, the gravest first, or else nothing."""
    return list(_changes(key, setting.key, setting.schedule.sigma_max))


def is_near(key: Key, setting: Setting) -> bool:
    return not any(_changes(key, setting.key, setting.schedule.sigma_max))


def has_own_loras(old: Key, new: Key) -> bool:
    """Whether two keys have the same LoRAs, at about the same strengths."""
    return (old.loras, old.strengths.keys()) == (new.loras, new.strengths.keys()) and all(
        abs(old.strengths[name] - value) <= NEAR_STRENGTH * max(1, abs(value))
        for name, value in new.strengths.items()
    )


def remoteness(old: Key, new: Key) -> float:
    """Ranks keys that are near: by the logarithms of their guidance, and the λ of their ends."""
    scales = [(old.guidance[name], scale) for name, scale in new.guidance.items() if scale]
    return sum(abs(math.log(a / b)) for a, b in scales) + sum(_end_gaps(old, new))


def guidance_changes(old: Mapping[str, float], new: Mapping[str, float]) -> list[str]:
    """Guidance 1 stands alone, since a model moves quite otherwise with no guidance."""
    pairs = {name: (old.get(name), new.get(name)) for name in sorted({*old, *new})}
    return [
        _moved("cfg" if name == "cfg" else f"guidance ({one_line(name)})", *pair)
        for name, pair in pairs.items()
        if not _within(*pair, 1 if 1 in pair else NEAR_GUIDANCE)
    ]


def _changes(old: Key, new: Key, top: float) -> Iterator[str]:
    if old.checkpoint != new.checkpoint:
        yield "the checkpoint changed"
    if old.noise_schedule != new.noise_schedule:
        yield "the noise schedule changed"
        return
    if old.steps != new.steps:
        yield _moved("steps", old.steps, new.steps)
    yield from guidance_changes(old.guidance, new.guidance)
    if not _sizes_near(old.shape, new.shape):
        before, after = ("×".join(map(str, key.shape)) for key in (old, new))
        yield f"the latent size changed from {before} to {after}"
    if bool(old.mask) != bool(new.mask):
        yield "the latent has a mask" if new.mask else "the latent has no mask"
    elif not abs(old.mask - new.mask) <= NEAR_MASK:
        yield _moved("the mask's opacity", old.mask, new.mask)
    yield from _sampling_changes(old, new) if new.sampler else _range_changes(old, new, top)


def _range_changes(old: Key, new: Key, top: float) -> Iterator[str]:
    if not _within(old.shift, new.shift, NEAR_SHIFT):
        yield _moved("shift", old.shift, new.shift)
    # A fit from pure noise, moved onto an image, lost to the free pair.
    is_whole = max(old.first_sigma, new.first_sigma) >= top * (1 - 1e-5)
    first_gap, last_gap = _end_gaps(old, new)
    if not first_gap <= (BRIDGED if is_whole else NEAR_ENDS):
        yield _moved("the first sigma", old.first_sigma, new.first_sigma)
    if not last_gap <= BRIDGED:
        yield _moved("the last sigma", old.last_sigma, new.last_sigma)


def _end_gaps(old: Key, new: Key) -> list[float]:
    """How far apart in λ the first sigmas are, and the last."""
    before, after = ((key.first_sigma, key.last_sigma) for key in (old, new))
    if before == after:
        return [0.0, 0.0]
    return np.ptp(to_lambda([before, after], new.flow), axis=0).tolist()


def _sampling_changes(old: Key, new: Key) -> Iterator[str]:
    """A speed-up is fitted to one sampler's own steps, and to the steps at which a range acts."""
    # A WebUI's slider that was moved and put back holds 0 where a new one holds 0.0.
    if len({re.sub(r"\.0\b", "", key.sampler) for key in (old, new)}) > 1:
        yield "the sampler changed"
    if old.steps != new.steps:
        return
    if old.sigmas != new.sigmas and not _sigmas_near(old, new):
        yield "the sigmas changed"
    elif old.windows + new.windows and _steps_in_windows(old) != _steps_in_windows(new):
        yield "the range of a prompt, ControlNet or hook changed"


def _sigmas_near(old: Key, new: Key) -> bool:
    before, after = to_lambda([old.sigmas, new.sigmas], new.flow)
    # A shift moves every finite λ alike.
    finite = np.abs(after) < 9
    shift = np.median((after - before)[finite]) if new.flow and finite.any() else 0.0
    gaps = np.abs((before + shift).clip(-9, 9) - after.clip(-9, 9))
    return bool(gaps.max() <= BRIDGED and abs(shift) <= math.log(NEAR_SHIFT))


def _steps_in_windows(key: Key) -> set[tuple[int, int]]:
    calls = np.array(key.sigmas[:-1])
    found = {(int((calls > high).sum()), int((calls >= low).sum())) for high, low in key.windows}
    return found - {(0, len(calls))}


def _moved(name: str, before: float | None, after: float | None) -> str:
    old, new = ("none" if value is None else f"{value:.3g}" for value in (before, after))
    return f"{name} changed from {old} to {new}"


def _within(first: float | None, second: float | None, ratio: float) -> bool:
    if first is None or second is None or first * second <= 0:
        return first == second
    return abs(math.log(abs(first)) - math.log(abs(second))) <= math.log(ratio) + 1e-9


def _sizes_near(old: tuple[int, ...], new: tuple[int, ...]) -> bool:
    """The same channels, and about the same frames and area."""
    space = 2 if len(old) >= 3 else 1
    return (
        (len(old), old[0]) == (len(new), new[0])
        and _within(math.prod(old[-space:]), math.prod(new[-space:]), NEAR_SIZE)
        and _within(math.prod(old[1:-space]), math.prod(new[1:-space]), NEAR_SIZE)
    )
