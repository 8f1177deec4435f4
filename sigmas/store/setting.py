"""All that a calibration depends on, as the key that it is stored under."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..calibrating.effort import effort_named
from ..noise.noise_schedule import NoiseSchedule

Key = Mapping[str, Any]
# Format 1 rounded guidance to this.
GUIDANCE_STEP = 0.5


@dataclass(frozen=True)
class Identity:
    """A model with all that changes it. `parts` must be equal and `strengths` near.

    Both are keyed by words that a message can quote. `name` is only shown.
    """

    name: str
    parts: Mapping[str, str]
    strengths: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Setting:
    """`model` is the fingerprint of format 1, or None if that misses something in this run.

    `shape` has no batch axis. A run that `continues` another adds no noise.
    """

    model: str | None
    schedule: NoiseSchedule
    guidance: Mapping[str, float]
    shape: tuple[int, ...]
    steps: int
    first_sigma: float
    effort: str = "default"
    prompts: int = 1
    identity: Identity | None = None
    last_sigma: float = 0.0
    masked: bool = False
    continues: bool = False
    can_split: bool = False
    windows: tuple[tuple[float, float], ...] = ()

    @property
    def budget(self) -> int:
        return effort_named(self.effort).budget(self.steps)

    @property
    def in_format_1(self) -> bool:
        return not (self.model is None or self.masked or self.continues or self.last_sigma)

    @property
    def key(self) -> dict[str, Any]:
        """The key of format 1."""
        shape = list(self.shape)
        if len(shape) >= 3:
            shape[-2:] = [2 ** round(math.log2(shape[-2] * shape[-1]))]
        return {
            "model": self.model,
            "noise_schedule": self.schedule.digest,
            "guidance": {
                name: round(value / GUIDANCE_STEP) * GUIDANCE_STEP
                for name, value in self.guidance.items()
            },
            "shape": shape,
            "steps": self.steps,
            "first_sigma": float(f"{self.first_sigma:.4g}"),
            "effort": self.effort,
            "prompts": self.prompts,
        }

    @property
    def exact_key(self) -> dict[str, Any]:
        """The key of format 2, in which nothing is rounded. nearness.py compares two."""
        identity = self.identity or Identity("", {"model": str(self.model)})
        schedule = self.schedule
        return {
            "parts": dict(identity.parts),
            "strengths": {name: float(value) for name, value in identity.strengths.items()},
            "guidance": {name: float(value) for name, value in self.guidance.items()},
            # A flow model is told sigma itself, so its table only says where steps usually go.
            "noise_schedule": "flow" if schedule.flow else schedule.digest,
            "shift": round(math.exp(-schedule.lambda_shift), 6),
            "shape": list(self.shape),
            "steps": self.steps,
            "first_sigma": self.first_sigma,
            "last_sigma": self.last_sigma,
            "masked": self.masked,
            "continues": self.continues,
            "can_split": self.can_split,
            "windows": [[min(high, 1e9), low] for high, low in self.windows],
            "effort": self.effort,
            "prompts": self.prompts,
        }


def is_format_1(key: Key) -> bool:
    return "parts" not in key
