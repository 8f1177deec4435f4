"""Adds our entries to the Sampling method and Schedule type dropdowns."""

from __future__ import annotations

from functools import partial
from typing import Any

from modules import sd_samplers, sd_samplers_common, sd_samplers_kdiffusion, sd_schedulers, shared

from ..sigmas.solvers.plans import DEFAULT_SOLVER
from . import names
from .calibrated.sampler import sample_calibrated
from .samplers import sample_optimized, sample_robust, scheduler

# By label: the alias, which is ComfyUI's name, and the function.
SAMPLERS: dict[str, tuple[str, Any]] = {
    names.UNIPC: ("optimized_unipc", partial(sample_optimized, solver=DEFAULT_SOLVER)),
    names.DPMPP: ("optimized_dpmpp", partial(sample_optimized, solver="dpmpp")),
    names.CALIBRATED: ("calibrated", sample_calibrated),
    names.ROBUST: ("optimized_robust", sample_robust),
}


def register() -> None:
    for name, label in names.SCHEDULER_LABELS.items():
        _register_scheduler(name, label)
    for label, (alias, function) in SAMPLERS.items():
        constructor = partial(sd_samplers_kdiffusion.KDiffusionSampler, function)
        options = {
            "scheduler": names.ROBUST_SCHEDULER if label == names.ROBUST else names.SCHEDULER
        }
        entry = sd_samplers_common.SamplerData(label, constructor, [alias], options)
        _put(entry, sd_samplers.all_samplers)
        sd_samplers.all_samplers_map[label] = entry
    sd_samplers.set_samplers()
    sd_samplers.get_sampler_and_scheduler.cache_clear()


def _register_scheduler(name: str, label: str) -> None:
    entry = sd_schedulers.Scheduler(
        name, label, partial(scheduler, name=name), need_inner_model=True
    )
    # Forge Neo keeps a second list, from which the user can hide entries.
    _put(entry, getattr(sd_schedulers, "all_schedulers", []))
    if entry.label not in getattr(shared.opts, "hide_schedulers", ()):
        _put(entry, sd_schedulers.schedulers)
    sd_schedulers.schedulers_map.update({entry.name: entry, entry.label: entry})


def _put(entry: Any, entries: list[Any]) -> None:
    for index, other in enumerate(entries):
        if other.name == entry.name:
            entries[index] = entry
            return
    entries.append(entry)
