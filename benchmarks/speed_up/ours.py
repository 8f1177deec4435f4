"""The Speed Up node in ComfyUI. Each image has a run of its own, and so its own stated figure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from optimized_sigmas.sigmas import Outcome
from tools.comfy.in_process import comfy, empty_cache

from ..judges.scorebook import product_version
from ..models.subject import FITTED_CLASS
from .cells import Cell, Point, point_from
from .jobs import Job, Result, off


def with_speed_up(model: Any, speed: str = "balanced", calls: int = 0) -> Any:
    comfy()
    return import_module("optimized_sigmas.nodes.speed_up").SpeedUp().patch(model, speed, calls)[0]


@contextmanager
def reported() -> Iterator[list[Outcome]]:
    """Collects what the node reports, in the place of its panel and the log."""
    comfy()
    outcomes: list[Outcome] = []
    status = import_module("optimized_sigmas.nodes.status")
    with mock.patch.object(status, "report", lambda outcome, node: outcomes.append(outcome)):
        yield outcomes


@dataclass(frozen=True, kw_only=True)
class Scored:
    """For each image, `real` is its "% off" as a share, and `stated` what the node said of it."""

    point: Point
    real: list[float]
    stated: list[float | None]


def on_cell(cell: Cell, counts: Sequence[int], learnt: int = 0) -> list[Scored]:
    """Scores Speed Up at each number of calls, after `learnt` renders with `learn`."""

    def work() -> list[Any]:
        with empty_cache():
            for seed in range(learnt):
                _learn(cell, seed)
            return [_measure(cell, calls, "learnt" if learnt else "surrogate") for calls in counts]

    found = cell.remember(f"{product_version()} learnt from {learnt}, in {counts}", work)
    return [Scored(point=point_from(each), real=real, stated=said) for each, real, said in found]


def on_job(job: Job, speed: str = "balanced") -> Result:
    """Scores a render with nothing learnt."""
    with empty_cache(), reported() as outcomes:
        return job.measure(
            f"{product_version()} {speed}",
            lambda: job.render(with_speed_up(job.model, speed)),
            lambda: outcomes[-1].error,
        )


@torch.inference_mode()
def _learn(cell: Cell, seed: int) -> None:
    subject, host, (sampler, sigmas) = cell.subject, comfy(), cell.method([seed])
    model, noise = with_speed_up(subject.patcher, "learn"), subject.noise([seed])
    run = cell.cfg, host.samplers.KSAMPLER(sampler), sigmas, *subject.prompts([FITTED_CLASS])
    with reported():
        host.sample.sample_custom(model, noise, *run, 0 * noise, disable_pbar=True)


def _measure(cell: Cell, calls: int, source: str) -> list[Any]:
    model = with_speed_up(cell.subject.patcher, calls=calls)
    latents: list[Tensor] = []

    def render(seeds: Sequence[int]) -> Tensor:
        for seed in seeds:
            latents.append(cell.subject.render_in_host(model, *cell.method([seed]), [seed], 1))
        return torch.cat(latents)

    with reported() as outcomes:
        values = cell.measure(render, cell.seeds)
    # A run that fell back to the ordinary render would score as perfect.
    if point_from(values).calls != calls or {each.source for each in outcomes} != {source}:
        lines = {str(each) for each in outcomes}
        raise RuntimeError(f"{cell.name} was to make {calls} calls ({source}), but said {lines}")
    real = [off(latent[0], goal) for latent, goal in zip(latents, cell.ordinary, strict=True)]
    return [values, real, [each.error for each in outcomes]]
