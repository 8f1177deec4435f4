"""Import paths and functions of earlier releases. Nothing else in the core uses this file."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from .calibrating.calibration import Calibration
from .calibrating.effort import effort_named
from .calibrating.scripted import calibrate
from .calibrating.trials import Progress
from .noise.noise_schedule import NoiseSchedule
from .solvers.loop import ExtraArgs, Model
from .store import setting as current
from .store.cache import Cache
from .store.choosing import find, store
from .store.older_keys import format_1_key
from .store.setting import Identity, Key
from .store.sharing import read_learnt

_CALIBRATION = "calibrating.calibration", "calibrating.report", "calibrating.scripted"
# Each earlier module, and those that hold its names now.
_MOVED = {
    "cache": ("store.cache",),
    "calibration": (*_CALIBRATION, "calibrating.effort", "calibrating.trials", "store.sharing"),
    "calibration.effort": ("calibrating.effort",),
    "calibration.fingerprint": ("store.fingerprint",),
    "calibration.report": ("calibrating.report",),
    "calibration.sharing": ("released", "store.calibration_records", "store.sharing"),
    "calibration.store": ("released",),
    "cli": (".commands.cli",),
    "comparison": ("hosting.comparison",),
    "noise_schedule": ("noise.noise_schedule",),
    "objective": ("steps.objective",),
    "optimizer": ("steps.optimizer",),
    "options": ("steps.options",),
    "plot": ("text.plot",),
    "resample": ("steps.resample",),
    "robust": ("solvers.robust_solver", "steps.free_pair"),
    "sampling": ("solvers.loop",),
    "schedule": ("steps.optimized", "store.cached_sigmas"),
    "solvers": ("solvers.plans",),
    "spacing": ("noise.spacing",),
    "storage": ("store.records",),
    "text": ("text.lists", "store.text_files"),
    "weights": ("solvers.polynomials",),
}


def forward_moved_modules() -> None:
    """Each answers for a name by importing its new home, and not before it is asked."""
    for old, homes in _MOVED.items():
        path = f"{__package__}.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).setdefault("__path__", [])
        vars(module)["__getattr__"] = partial(_moved_name, path, homes)
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, module)


def _moved_name(path: str, homes: Sequence[str], name: str) -> object:
    if name == "__all__" or not name.startswith("__"):
        names = {
            k: v for home in homes for k, v in vars(import_module(f".{home}", __package__)).items()
        }
        if name == "__all__":
            return [each for each in names if not each.startswith("_")]
        if name in names:
            return names[name]
    raise AttributeError(f"module {path!r} has no attribute {name!r}")


@dataclass(frozen=True)
class Setting:
    """For a script that keeps a cache of its own. `model` is its `fingerprint`, or any name."""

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
    def key(self) -> Key:
        return format_1_key(self._described, self.model)

    @property
    def exact_key(self) -> Key:
        return self._described.key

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


KIND = current.CALIBRATION
read_calibration = read_learnt


def find_calibration(cache: Cache, setting: Setting) -> Calibration | None:
    """The sigmas that it is run on must be its own."""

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
