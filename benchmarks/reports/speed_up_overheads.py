"""What Speed Up costs outside the network, in KSampler, with a network that costs little."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas.speeding import planning
from tools.comfy.in_process import empty_cache

from ..models.hosted import load_model
from ..models.zoo import RECIPES
from ..speed_up.ours import reported, with_speed_up
from .overheads import render
from .tables import marked, sized, table
from .timing import LatentCount, medians, seconds

FLUX_LATENT, TENFOLD_LATENT, VIDEO_LATENT = (16, 128, 128), (16, 10, 128, 128), (16, 21, 90, 160)
_TIMED = (
    (FLUX_LATENT, "euler", 20, 0.0),
    (FLUX_LATENT, "euler", 50, 0.0),
    (FLUX_LATENT, "euler", 50, 0.05),
    (FLUX_LATENT, "euler_ancestral", 50, 0.0),
    (TENFOLD_LATENT, "euler", 20, 0.0),
)
# The targets: a first render's seconds by its steps, and a later call's at Flux's size.
_FIRST_SECONDS, _CALL_SECONDS = {20: 1.5, 50: 4.0}, 0.015


class _TwoTones(torch.nn.Module):
    """The exact flow model of values that are −1 or 1. It is sharp, so a run has to react."""

    dtype = torch.float32

    def forward(self, x: Tensor, timesteps: Tensor, context: Tensor, **_: object) -> Tensor:
        sigma, prompt = (
            each.reshape(-1, *[1] * (x.ndim - 1)) for each in (timesteps / 1e3, context)
        )
        return (x - torch.tanh((1 - sigma) / sigma**2 * x + 0.1 * prompt)) / sigma


def _cheap_model() -> Any:
    return load_model(replace(RECIPES["tuning-flow"], shift=3.0), _TwoTones())


def _forget_plans() -> None:
    for each in vars(planning).values():
        if hasattr(each, "cache_clear"):
            each.cache_clear()


def _time_row(shape: tuple[int, ...], sampler: str, steps: int, max_error: float) -> list[str]:
    """Our own time is a render's, less that of as many plain steps as it made calls."""
    plain = _cheap_model()

    def run(model: Any, steps: int = steps) -> Callable[[], None]:
        seeds = count()
        return lambda: render(model, shape, sampler, "simple", steps, next(seeds))

    ours, runs = with_speed_up(plain, max_error=max_error), 9 if shape == FLUX_LATENT else 3
    with empty_cache(), reported() as outcomes:
        run(ours, 4)()  # loads the libraries
        _forget_plans()
        first = seconds(sped_up := run(ours))
        (later,) = medians(sped_up, runs=runs)
    if reasons := {each.reason for each in outcomes[1:] if each.reason}:
        raise RuntimeError(f"The timed renders were not sped up, because {reasons}.")
    calls = round(np.median([each.calls for each in outcomes[1:]]))
    (as_few,) = medians(run(plain, calls), runs=runs)
    first, call = first - as_few, (later - as_few) / calls
    return [
        f"{sized(shape)}, `{sampler}`, {calls} of {steps}" + (", `max_error`" if max_error else ""),
        marked(f"{first:.1f}", shape == FLUX_LATENT and first > _FIRST_SECONDS[steps]),
        marked(f"{call * 1e3:.0f}", shape == FLUX_LATENT and call > _CALL_SECONDS),
    ]


def speed_up_time() -> str:
    return table(["", "first render, s", "a later call, ms"], (_time_row(*each) for each in _TIMED))


def _more_latents(sampler: str, speed: str, cfg: float) -> int:
    plain, peaks = _cheap_model(), []
    for model in (plain, with_speed_up(plain, speed)):
        with empty_cache(), reported(), LatentCount(torch.empty(1, *VIDEO_LATENT)) as latents:
            render(model, VIDEO_LATENT, sampler, "simple", 20, cfg=cfg)
        peaks.append(latents.peak)
    return peaks[1] - peaks[0]


def speed_up_memory() -> str:
    def held(sampler: str, speed: str = "balanced") -> list[int]:
        return [_more_latents(sampler, speed, cfg) for cfg in (3.0, 1.0)]

    plain, noisy, learning = held("euler"), held("euler_ancestral"), held("euler", "learn")
    return (
        f"At {sized(VIDEO_LATENT)}, it holds {plain[0]} more latents, or {plain[1]} at cfg 1. "
        f"With `euler_ancestral` it holds {noisy[0]} or {noisy[1]}, "
        f"and with `learn` {max(learning)}."
    )
