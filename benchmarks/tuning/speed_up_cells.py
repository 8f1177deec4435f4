"""The cells that Speed Up's constants are tuned on, and ways to render them with other values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from optimized_sigmas.sigmas import NoiseSchedule, Outcome, speed_up
from optimized_sigmas.sigmas.solvers.stand_in import StandIn
from optimized_sigmas.sigmas.speeding import (
    estimating,
    learnt,
    observing,
    planning,
    reacting,
    simulating,
    surrogate,
)

from ..models.subject import FITTED_CLASS, Subject
from ..models.zoo import RECIPES, TUNING_DISTILLED, TUNING_SHARP, Recipe
from ..speed_up.cells import Cell
from .books import SEEDS

_EPS, _V, _FLOW = (RECIPES[f"tuning-{name}"] for name in ("eps", "v", "flow"))
_SHIFT_3, _SHIFT_12 = (replace(_FLOW, shift=shift) for shift in (3.0, 12.0))
_SHARP, _SEEDS = TUNING_SHARP, SEEDS[:9]


@dataclass(frozen=True, kw_only=True)
class _Converted(Subject):
    """A flow model on the sigmas of one that is not, or the reverse. It gives latents."""

    table: Subject

    @property
    def patcher(self) -> Any:
        return self.table.patcher

    def counting(self) -> Any:
        return Subject(self.recipe, self.guidance).counting()

    @cached_property
    def schedule(self) -> NoiseSchedule:
        return self.table.schedule

    def denoiser(self, labels: Sequence[int]) -> Any:
        subject = Subject(self.recipe, self.guidance)
        own, top = subject.denoiser(labels), subject.schedule.sigma_max

        def converted(x: Tensor, sigma: Tensor, **_: object) -> Tensor:
            scale = 1 / (1 - sigma).clamp(min=1 / top) if self.schedule.flow else 1 / (1 + sigma)
            return own(x * scale.view(-1, 1, 1, 1), sigma * scale)

        return StandIn(self.table.denoiser(labels), converted)

    def decode(self, latents: Tensor) -> Tensor:
        return latents


@dataclass(frozen=True)
class _OnTable(Cell):
    """It runs on the noise schedule of `table`, since few models stand for many families here."""

    table: Recipe = _EPS

    @cached_property
    def subject(self) -> Subject:
        return _Converted(self.recipe, self.cfg, table=Subject(self.table, self.cfg))

    @property
    def _redraw(self) -> str:
        return f", as {self.table.prediction} {self.table.shift:g}"


GUIDED_CELLS = [
    Cell(_SHARP, 6, "euler/simple", _SEEDS),
    Cell(_SHARP, 4, "uni_pc/simple", _SEEDS),
    Cell(_SHARP, 5, "euler/simple", _SEEDS, denoise=0.7),
    _OnTable(_SHARP, 7, "euler/normal", _SEEDS),
    _OnTable(_SHARP, 5, "dpmpp_2m/karras", _SEEDS),
    Cell(_SHIFT_3, 4, "euler/simple", _SEEDS),
    _OnTable(_FLOW, 5, "dpmpp_2m/normal", _SEEDS, table=_V),
    Cell(_EPS, 7, "euler/normal", _SEEDS),
    Cell(_EPS, 7, "dpmpp_2m/karras", _SEEDS),
]
SMOOTH_CELLS = [
    Cell(_SHIFT_3, 1, "euler/simple", _SEEDS),
    Cell(_SHIFT_12, 1, "res_multistep/simple", _SEEDS),
    Cell(TUNING_DISTILLED, 1, "euler/simple", _SEEDS),
    Cell(_SHARP, 1.5, "euler/simple", _SEEDS),
    Cell(_EPS, 3, "euler/normal", _SEEDS),
    Cell(_EPS, 5, "dpmpp_2m/karras", _SEEDS, denoise=0.6),
    Cell(_V, 5, "dpmpp_2m/normal", _SEEDS),
    _OnTable(_V, 3, "euler/simple", _SEEDS, table=_SHIFT_3),
    _OnTable(_V, 3, "res_multistep/simple", _SEEDS, table=_SHIFT_12),
    _OnTable(_V, 4.5, "uni_pc/simple", _SEEDS, table=_SHIFT_3),
]
NOISY_CELLS = [
    Cell(_EPS, 7, "euler_ancestral/normal", _SEEDS),
    Cell(_EPS, 7, "dpmpp_2m_sde/karras", _SEEDS),
    Cell(_SHIFT_3, 1, "er_sde/simple", _SEEDS),
    Cell(_SHIFT_3, 1, "euler_ancestral/simple", _SEEDS),
    Cell(_SHARP, 5, "euler_ancestral/simple", _SEEDS),
    _OnTable(_SHARP, 5, "euler_ancestral/normal", _SEEDS),
]


def place_of(name: str) -> tuple[Any, str, str]:
    """Returns the module, the constant and the field of a name such as GUIDED.level or MARGIN."""
    constant, _, field = name.partition(".")
    modules = surrogate, reacting, estimating, observing, simulating, planning, learnt
    return next(each for each in modules if hasattr(each, constant)), constant, field


def value_of(name: str) -> Any:
    module, constant, field = place_of(name)
    return getattr(getattr(module, constant), field) if field else getattr(module, constant)


@contextmanager
def changed(values: Mapping[str, Any]) -> Iterator[None]:
    def forget_plans() -> None:
        for function in vars(planning).values():
            getattr(function, "cache_clear", lambda: None)()

    with ExitStack() as stack:
        for name, value in values.items():
            module, constant, field = place_of(name)
            new = replace(getattr(module, constant), **{field: value}) if field else value
            stack.enter_context(mock.patch.object(module, constant, new))
            if module not in (reacting, estimating, observing):
                forget_plans()
                stack.callback(forget_plans)
        yield


@torch.inference_mode()
def render(
    cell: Cell, seeds: Sequence[int], learn: bool = False, **options: Any
) -> tuple[Tensor, Outcome]:
    """Speeds up these seeds as one batch. `learn` first makes one render of another prompt."""
    (sampler, sigmas), subject = cell.method(seeds), cell.subject
    ours = speed_up(sampler, flow=subject.schedule.flow, **options)
    if learn:
        speed, ours.speed, ours.sampler = ours.speed, "learn", cell.method([0])[0]
        x = subject.start([0], float(sigmas[0]))
        ours(subject.denoiser([FITTED_CLASS]), x, sigmas.clone(), {}, disable=True)
        ours.speed, ours.sampler = speed, sampler
    latents = subject.render(ours, sigmas, seeds)
    assert ours.outcome
    return latents, ours.outcome
