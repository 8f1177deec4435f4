"""A run as the store sees it: its model, and the facts from which its key is made."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..checks import Floats
from ..noise.noise_schedule import NoiseSchedule
from ..steps.windows import Window
from .key import CALIBRATION, FLOW, SPEED_UP, Key

_SCALE = re.compile(r"(\w+_)?cfg\d?|embedded|image")


@dataclass(frozen=True, kw_only=True)
class Identity:
    """`checkpoint` and `loras` are digests, and `name` is only shown.

    `add_ons` says which of the host's places for patches, controls and hooks are in use, and
    nothing of what is in them. `format_1` gives the fingerprint that legacy/ asks for.
    """

    name: str
    checkpoint: str
    loras: str = ""
    strengths: Mapping[str, float] = field(default_factory=dict)
    add_ons: tuple[str, ...] = ()
    format_1: Callable[[], str | None] = field(default=lambda: None, compare=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """`shape` has no batch axis, and `mask` is its highest value, or 0 if there is none.

    A setting with a `sampler` is Speed Up's. Otherwise it is a calibration's, which a node may have
    `asked` for with this very effort and number of prompts.
    """

    identity: Identity
    schedule: NoiseSchedule
    sigmas: Floats
    guidance: Mapping[str, float]
    shape: tuple[int, ...]
    mask: float = 0.0
    continues: bool = False
    windows: tuple[Window, ...] = ()
    sampler: str = ""
    effort: str = "default"
    prompts: int = 1
    asked: bool = False
    # This is in no key, and only legacy/ asks for it.
    is_plainly_guided: bool = False

    @property
    def kind(self) -> str:
        return SPEED_UP if self.sampler else CALIBRATION

    @property
    def steps(self) -> int:
        return len(self.sigmas) - 1

    @cached_property
    def key(self) -> Key:
        identity, schedule, is_sped_up = self.identity, self.schedule, bool(self.sampler)
        return Key(
            checkpoint=identity.checkpoint,
            noise_schedule=FLOW if schedule.flow else schedule.digest,
            shift=round(math.exp(-schedule.lambda_shift), 6),
            steps=self.steps,
            guidance={name: float(value) for name, value in self.guidance.items()},
            first_sigma=float(self.sigmas[0]),
            last_sigma=float(self.sigmas[-1]),
            shape=tuple(self.shape),
            mask=self.mask,
            continues=self.continues,
            loras=identity.loras,
            strengths={name: float(value) for name, value in identity.strengths.items()},
            add_ons=tuple(sorted(identity.add_ons)),
            windows=tuple((min(high, 1e9), low) for high, low in self.windows),
            sampler=self.sampler,
            sigmas=tuple(self.sigmas.tolist()) if is_sped_up else (),
            effort="" if is_sped_up else self.effort,
            prompts=0 if is_sped_up else self.prompts,
        )


def guidance_scales(numbers: Mapping[str, Any]) -> dict[str, float]:
    """Returns those of a guider's attributes that are scales of guidance, such as `cfg`."""
    plain = {name: value for name, value in numbers.items() if type(value) in (int, float)}
    scales = {name: value for name, value in plain.items() if _SCALE.fullmatch(name)}
    return {name: float(value) for name, value in scales.items() if abs(value) < 1e39}
