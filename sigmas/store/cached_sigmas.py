"""`optimize_sigmas`: the steps of a run, worked out once and kept on disk."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from ..checks import MAX_STEPS, Order, check_number, check_order, check_steps
from ..noise.noise_schedule import NoiseSchedule
from ..steps.optimized import Request, beyond_the_limit, check_boundary, check_schedule, run_limits
from ..steps.options import ROBUST, resolve_options
from .cache import Cache
from .records import Record


def optimize_sigmas(
    schedule: NoiseSchedule,
    steps: int,
    *,
    denoise: float = 1.0,
    preset: str = "paper",
    p: float | None = None,
    start: str | None = None,
    order: Order | None = None,
    polynomial: str | None = None,
    objective: str | None = None,
    min_step: float | None = None,
    sigma_max: float | None = None,
    sigma_min: float | None = None,
    boundary: float | None = None,
    cache: Cache | bool = True,
) -> torch.Tensor:
    """The time steps of Xue et al. (2024): steps + 1 falling float32 sigmas, the last one 0.

    Options left at None come from the preset. `sigma_max` and `sigma_min` replace the model's
    limits, and one step lands on `boundary`. Denoise 0 gives an empty tensor, as in ComfyUI.
    """
    check_schedule(schedule)
    steps = check_steps(steps)
    denoise = check_number("denoise", denoise, 0, 1)
    options = resolve_options(
        preset,
        p=p,
        start=start,
        order=order,
        polynomial=polynomial,
        objective=objective,
        min_step=min_step,
    )
    check_order(options.order, steps)
    if denoise == 0:
        return torch.zeros(0, dtype=torch.float32, device="cpu")
    first, lowest = run_limits(schedule, steps, denoise, sigma_max, sigma_min)
    if boundary is not None:
        boundary = check_boundary(boundary, first, steps)
    request = Request(
        schedule=schedule,
        steps=steps,
        options=options,
        first=first,
        lowest=lowest,
        boundary=boundary,
    )
    if options.objective == ROBUST:  # quicker than reading a file
        return torch.from_numpy(request.sigmas())

    key = {
        "noise_schedule": schedule.digest,
        "steps": steps,
        "denoise": denoise,
        "first": first,
        "lowest": lowest,
        "boundary": boundary,
        **asdict(options),
    }
    store = Cache.locate() if cache is True else cache
    sigmas = store.read("sigmas", key, _sigmas_of) if store else None
    if sigmas is None:
        sigmas = request.sigmas()
        if store:
            store.write(Record("sigmas", key, {"sigmas": sigmas}))
    return torch.from_numpy(sigmas.copy())


def host_sigmas(schedule: NoiseSchedule, steps: int, **options: Any) -> torch.Tensor:
    """`optimize_sigmas` for a host's dropdown, which asks for steps / denoise and keeps the tail.

    That count can be 0, or far above our limit, where the longest schedule is interpolated.
    """
    if steps == 0:
        return torch.zeros(1, dtype=torch.float32, device="cpu")
    return beyond_the_limit(optimize_sigmas(schedule, min(steps, MAX_STEPS), **options), steps)


def _sigmas_of(record: Record) -> np.ndarray:
    return record.tensors["sigmas"]
