"""The functions with which the first release let a script keep a cache of calibrations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..calibrating.calibration import Calibration
from ..calibrating.effort import effort_named
from ..calibrating.scripted import calibrate
from ..calibrating.trials import Progress
from ..noise.noise_schedule import NoiseSchedule
from ..solvers.loop import ExtraArgs, Model
from ..store import setting as current
from ..store.cache import Cache
from ..store.choosing import find, store
from ..store.key import CALIBRATION, StoredKey
from ..store.setting import Identity
from ..store.sharing import read_learnt
from .keys import format_1_key


@dataclass(frozen=True)
class Setting:
    """Describes a script's run. `model` is the model's `fingerprint`, or any name."""

    model: str
    schedule: NoiseSchedule
    guidance: Mapping[str, float]
    shape: tuple[int, ...]
    steps: int
    first_sigma: float
    effort: str = "default"
    prompts: int = 1

    @property
    def budget(self) -> int:
        return effort_named(self.effort).budget(self.steps)

    @property
    def key(self) -> StoredKey:
        return format_1_key(self._described, self.model)

    @property
    def exact_key(self) -> StoredKey:
        return self._described.key.as_json()

    @property
    def _described(self) -> current.Setting:
        return current.Setting(
            identity=Identity(name="", checkpoint=str(self.model), format_1=lambda: self.model),
            schedule=self.schedule,
            sigmas=np.linspace(self.first_sigma, 0, self.steps + 1),
            guidance=self.guidance,
            shape=self.shape,
            effort=self.effort,
            prompts=self.prompts,
            asked=True,
        )


KIND = CALIBRATION
read_calibration = read_learnt


def find_calibration(cache: Cache, setting: Setting) -> Calibration | None:
    """Returns the stored calibration for this setting, which must be run on its own sigmas."""

    def starts_here(found: Calibration) -> bool:
        return abs(found.first_sigma / setting.first_sigma - 1) < 1e-3

    found = find(cache, setting._described, starts_here)
    return found.entry.learnt if found else None


def calibrate_and_store(
    cache: Cache,
    setting: Setting,
    models: Sequence[Model],
    start_latents: Callable[[Tensor], Tensor],
    *,
    device: torch.device,
    batch_size: int,
    extra_args: ExtraArgs = None,
    progress: Progress | None = None,
) -> Calibration:
    """`start_latents` turns unit noise on the CPU into x at the first sigma."""
    rows = max(effort_named(setting.effort).noises, len(models))
    generator = torch.Generator("cpu").manual_seed(0)
    result = calibrate(
        models,
        start_latents(torch.randn(rows, *setting.shape, generator=generator, device="cpu")),
        setting.schedule,
        setting.steps,
        effort=setting.effort,
        first_sigma=setting.first_sigma,
        batch_size=batch_size,
        extra_args=extra_args,
        progress=progress,
        device=device,
    )
    return store(cache, setting._described, replace(result, teacher=None))
