"""Import paths and functions of earlier releases. Nothing else in the core uses this file."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from .calibrating.calibration import Calibration
from .calibrating.effort import effort_named
from .calibrating.scripted import calibrate
from .calibrating.trials import Progress
from .solvers.loop import ExtraArgs, Model
from .store.cache import Cache
from .store.choosing import find, store
from .store.setting import Setting

_CALIBRATION = "calibrating.calibration", "calibrating.report", "calibrating.scripted"
# Each earlier module, and those that hold its names now.
_MOVED = {
    "cache": ("store.cache",),
    "calibration": (*_CALIBRATION, "calibrating.effort", "calibrating.trials", "store.sharing"),
    "calibration.effort": ("calibrating.effort",),
    "calibration.fingerprint": ("store.fingerprint",),
    "calibration.report": ("calibrating.report",),
    "calibration.sharing": ("store.sharing",),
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


def find_calibration(cache: Cache, setting: Setting) -> Calibration | None:
    """The sigmas that it is run on must be its own."""

    def starts_here(found: Calibration) -> bool:
        return abs(found.first_sigma / setting.first_sigma - 1) < 1e-3

    entry = find(cache, setting, starts_here, asked=True)
    return entry.calibration if entry else None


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
    return store(cache, setting, result, asked=True)
