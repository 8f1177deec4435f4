"""What Speed Up costs outside the network, in KSampler, with a network that costs nothing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from optimized_sigmas.sigmas.speeding.planning import make_plan
from tools.comfy.in_process import empty_cache

from ..speed_up.ours import reported, with_speed_up
from .overheads import free_model, render
from .tables import sized, table
from .timing import LatentCount, medians, seconds

FLUX_LATENT, TENFOLD_LATENT, VIDEO_LATENT = (16, 128, 128), (16, 10, 128, 128), (16, 21, 90, 160)
_TIMED = (
    (FLUX_LATENT, "euler", 20),
    (FLUX_LATENT, "euler", 50),
    (FLUX_LATENT, "euler_ancestral", 20),
    (FLUX_LATENT, "euler_ancestral", 50),
    (TENFOLD_LATENT, "euler", 20),
)


def _time_row(shape: tuple[int, ...], sampler: str, steps: int) -> list[str]:
    plain = free_model(torch.nn.Linear(1, 1))

    def run(model: Any, steps: int = steps, cfg: float = 3.0) -> Callable[[], None]:
        return partial(render, model, shape, sampler, "simple", steps, cfg=cfg)

    ours, runs = with_speed_up(plain), 15 if shape == FLUX_LATENT else 5
    with empty_cache(), reported() as outcomes:
        run(ours, 4)()  # loads the libraries
        make_plan.cache_clear()
        first = seconds(run(ours))
        calls = outcomes[-1].calls
        later, as_few, ordinary = medians(run(ours), run(plain, calls), run(plain), runs=runs)
    return [
        f"{sized(shape)}, `{sampler}`, {calls} of {steps}",
        f"{first - later:.1f}",
        f"{(later - as_few) / calls * 1e3:.1f}",
        f"{(later - ordinary) * 1e3:+.0f}",
    ]


def speed_up_time() -> str:
    header = ["Speed Up", "planning, s", "a call, ms", "beyond the ordinary render, ms"]
    return table(header, (_time_row(*each) for each in _TIMED))


def _more_latents(sampler: str, speed: str, cfg: float) -> int:
    plain, peaks = free_model(torch.nn.Linear(1, 1)), []
    for model in (plain, with_speed_up(plain, speed)):
        with empty_cache(), reported(), LatentCount(torch.empty(1, *VIDEO_LATENT)) as count:
            render(model, VIDEO_LATENT, sampler, "simple", 20, cfg=cfg)
        peaks.append(count.peak)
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
