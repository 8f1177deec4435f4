"""What Speed Up costs outside the network, in KSampler, with a network that costs nothing."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import torch

from optimized_sigmas.sigmas.hosting import DEFAULT_SPEED, Pace
from tools.comfy.in_process import empty_cache

from .overheads import free_model, render
from .tables import table
from .timing import LatentCount, medians, peak_rise, seconds

FLUX_LATENT = (16, 128, 128)
CASES = ((FLUX_LATENT, 20), (FLUX_LATENT, 50), ((16, 10, 128, 128), 20))


def _row(shape: tuple[int, ...], steps: int) -> list[str]:
    """Run in a process of its own, for a clean peak."""
    torch.set_num_threads(1)
    plain, calls = free_model(torch.nn.Linear(1, 1)), Pace().wanted(steps)
    node = import_module("optimized_sigmas.nodes.speed_up").SpeedUp()
    ours = node.patch(plain, DEFAULT_SPEED, calls)[0]

    def run(model: Any, seed: int = 3, steps: int = steps, shape: tuple[int, ...] = shape) -> None:
        render(model, shape, "euler", "simple", steps, seed)

    def learn_and_use(shape: tuple[int, ...]) -> None:
        for seed in range(3):
            run(ours, seed, shape=shape)

    def held(task: Callable[[], object]) -> int:
        with LatentCount(torch.empty(1, *shape)) as count:
            task()
        return count.peak

    with empty_cache():
        learn_and_use((4, 8, 8))  # loads the libraries
    usual = peak_rise(partial(run, plain))
    with empty_cache():
        peak = peak_rise(partial(learn_and_use, shape))
    with empty_cache():
        latents = held(partial(learn_and_use, shape)) - held(partial(run, plain))
    with empty_cache() as folder:
        watched = seconds(partial(run, ours, 1))
        record = sum(path.stat().st_size for path in folder.glob("paths/*"))
        fitted = seconds(partial(run, ours, 2)) - watched
        sped_up, as_few = medians(partial(run, ours), partial(run, plain, steps=calls), runs=25)
    return [
        f"{'×'.join(map(str, shape))}, {steps} steps",
        f"{(sped_up - as_few) / calls * 1e3:.1f} ms",
        f"{fitted:.1f} s",
        str(latents),
        f"{peak / 2**20:.0f} MiB; plain, {usual / 2**20:.0f}",
        f"{record / 1e3:.0f} kB",
    ]


def speed_up() -> str:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(_row, CASES, 1)
    return table(["Speed Up", "a call", "the fit", "more latents", "memory", "a record"], rows)
