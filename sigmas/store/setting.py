"""The key of all that is learnt: a checkpoint, its noise schedule, and a few facts of the run.

Nothing else starts a new fit. The LoRAs and add-ons are noted, so that a fit which was made with a
run's own is preferred, and so that a run which behaves otherwise can be given one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..checks import Floats
from ..noise.noise_schedule import NoiseSchedule
from ..steps.windows import Window

Key = Mapping[str, Any]

CALIBRATION, SPEED_UP = "calibration", "speed-up"


@dataclass(frozen=True, kw_only=True)
class Identity:
    """`checkpoint` and `loras` are digests, and `name` is only shown.

    `add_ons` says which of the host's places for patches, controls and hooks are in use, and
    nothing of what is in them. `format_1` gives the fingerprint that the first release stored.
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
    # In no key. It tells apart calibrations of format 2, with and without a guidance patch.
    is_plainly_guided: bool = False

    @property
    def kind(self) -> str:
        return SPEED_UP if self.sampler else CALIBRATION

    @property
    def steps(self) -> int:
        return len(self.sigmas) - 1

    @cached_property
    def key(self) -> dict[str, Any]:
        """Nothing is rounded. nearness.py compares two."""
        identity, schedule = self.identity, self.schedule
        own = {"sampler": self.sampler, "sigmas": self.sigmas.tolist()}
        return {
            "checkpoint": identity.checkpoint,
            # A flow model is told sigma itself, so its table only says where steps usually go.
            "noise_schedule": "flow" if schedule.flow else schedule.digest,
            "shift": round(math.exp(-schedule.lambda_shift), 6),
            "steps": self.steps,
            "guidance": {name: float(value) for name, value in self.guidance.items()},
            "first_sigma": float(self.sigmas[0]),
            "last_sigma": float(self.sigmas[-1]),
            "shape": list(self.shape),
            "mask": self.mask,
            "continues": self.continues,
            "loras": identity.loras,
            "strengths": {name: float(value) for name, value in identity.strengths.items()},
            "add_ons": sorted(identity.add_ons),
            "windows": [[min(high, 1e9), low] for high, low in self.windows],
            **(own if self.sampler else {"effort": self.effort, "prompts": self.prompts}),
        }
