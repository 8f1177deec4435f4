"""The import paths of earlier releases, each of which forwards to its names' new homes."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from types import ModuleType

_CORE = __name__.removesuffix(".legacy.import_paths")
_CALIBRATION = "calibrating.calibration", "calibrating.report", "calibrating.scripted"
# Each earlier module, and those that hold its names now.
_MOVED = {
    "cache": ("store.cache",),
    "calibration": (*_CALIBRATION, "calibrating.effort", "calibrating.trials", "store.sharing"),
    "calibration.effort": ("calibrating.effort",),
    "calibration.fingerprint": ("legacy.fingerprint",),
    "calibration.report": ("calibrating.report",),
    "calibration.sharing": ("legacy.scripts", "store.calibration_records", "store.sharing"),
    "calibration.store": ("legacy.scripts",),
    "cli": (".commands.cli",),
    "comparison": ("hosting.comparison",),
    "noise_schedule": ("noise.noise_schedule",),
    "objective": ("steps.objective",),
    "optimizer": ("steps.optimizer",),
    "options": ("steps.options",),
    "plot": ("text.plot",),
    "released": ("legacy.scripts",),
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
    """Adds each earlier module, which imports a name's new home only when it is asked for it."""
    for old, homes in _MOVED.items():
        path = f"{_CORE}.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).setdefault("__path__", [])
        vars(module)["__getattr__"] = partial(_moved_name, path, homes)
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, module)


def _moved_name(path: str, homes: Sequence[str], name: str) -> object:
    if name == "__all__" or not name.startswith("__"):
        names = {k: v for home in homes for k, v in vars(import_module(f".{home}", _CORE)).items()}
        if name == "__all__":
            return [each for each in names if not each.startswith("_")]
        if name in names:
            return names[name]
    raise AttributeError(f"module {path!r} has no attribute {name!r}")
