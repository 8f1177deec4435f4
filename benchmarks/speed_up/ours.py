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
from optimized_sigmas.sigmas.legacy.rule_1 import rule_1_plan
from optimized_sigmas.sigmas.speeding.job import Job as SpeedUpJob
from optimized_sigmas.sigmas.speeding.options import SpeedUpOptions
from tools.comfy.in_process import comfy, empty_cache

from ..judges.scorebook import product_version
from ..models.subject import FITTED_CLASS
from .cells import Cell, Point, point_from
from .jobs import Job, Result, off


def with_speed_up(model: Any, speed: str = "balanced", calls: int = 0, max_error: float = 0) -> Any:
    comfy()
    node = import_module("optimized_sigmas.nodes.speed_up").SpeedUp()
    return node.patch(model, speed, calls, max_error=max_error)[0]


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
    latents: Tensor
    calls: list[int]
    real: list[float]
    stated: list[float | None]


def on_cell(cell: Cell, speed: str = "balanced", calls: int = 0, learnt: int = 0) -> Scored:
    """Scores Speed Up after `learnt` renders with `learn`."""
    name = f"{product_version()} {calls or speed}, learnt from {learnt}"
    return _scored(cell, name, speed, calls, learnt, "learnt" if learnt else "surrogate")


def by_rule_1(cell: Cell, calls: int) -> Scored:
    """Scores the rule that older images carry. It never changes, so neither do its scores."""
    usual = SpeedUpJob.follow

    def follow(run: SpeedUpJob, options: SpeedUpOptions, *_: object) -> Any:
        return usual(run, options, plan=rule_1_plan(run.setup.problem, options))

    with mock.patch.object(SpeedUpJob, "follow", follow):
        return _scored(cell, f"rule 1 {calls}", "balanced", calls, 0, "image")


def on_job(job: Job, speed: str = "balanced", max_error: float = 0) -> Result:
    """Scores a render with nothing learnt."""
    with empty_cache(), reported() as outcomes:
        return job.measure(
            f"{product_version()} {max_error or speed}",
            lambda: job.render(with_speed_up(job.model, speed, max_error=max_error)),
            lambda: {"stated": outcomes[-1].error, "has_warned": outcomes[-1].is_warning},
        )


def _scored(cell: Cell, name: str, speed: str, calls: int, learnt: int, source: str) -> Scored:
    latents: list[Tensor] = []

    def render(seeds: Sequence[int]) -> Tensor:
        model = with_speed_up(cell.subject.patcher, speed, calls)
        for seed in seeds:
            latents.append(cell.subject.render_in_host(model, *cell.method([seed]), [seed], 1))
        return cell.remember_latents(name, lambda: torch.cat(latents))

    def work() -> list[Any]:
        with empty_cache():
            for seed in range(learnt):
                _learn(cell, seed)
            with reported() as outcomes:
                values = cell.measure(render, cell.seeds)
        made = [each.calls for each in outcomes]
        # A run that fell back to the ordinary render would score as perfect.
        is_as_asked = not calls or {(n.calls, n.source) for n in outcomes} == {(calls, source)}
        if not is_as_asked or round(point_from(values).calls * len(made)) != sum(made):
            raise RuntimeError(f"{cell.name}, {name}, said {set(map(str, outcomes))}")
        return [values, made, [each.error for each in outcomes]]

    values, made, stated = cell.remember(name, work)
    kept = cell.remember_latents(name, lambda: render(cell.seeds))
    real = [off(*pair) for pair in zip(kept, cell.ordinary, strict=True)]
    return Scored(point=point_from(values), latents=kept, calls=made, real=real, stated=stated)


@torch.inference_mode()
def _learn(cell: Cell, seed: int) -> None:
    subject, host, (sampler, sigmas) = cell.subject, comfy(), cell.method([seed])
    model, noise = with_speed_up(subject.patcher, "learn"), subject.noise([seed])
    run = cell.cfg, host.samplers.KSAMPLER(sampler), sigmas, *subject.prompts([FITTED_CLASS])
    with reported():
        host.sample.sample_custom(model, noise, *run, subject.originals([seed]), disable_pbar=True)
