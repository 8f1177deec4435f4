"""Scores other values of Speed Up's constants, one constant at a time.

A row has the paired/perceptual error over that with the present value, for each tuning model with
and without guidance. Take a value if it lowers the mean by more than the noise, which is about 5%,
and raises no model by more. The constants for large latents are scored on Flux's published steps,
and those of the estimate should put the median of real over stated error near 1. Under patches it
stays lower, so that a region which is pinned for a while is not understated.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas import speed_up
from optimized_sigmas.sigmas.speeding import choosing, fitting, learnt, planning, surrogate

from ..judges.metrics import Features, distances
from ..models.subject import FITTED_CLASS, Subject
from ..models.zoo import RECIPES, TUNING_DISTILLED
from ..reports.tables import ratios
from ..speed_up.cells import NOISY, Cell
from ..speed_up.jobs import Job
from ..speed_up.ours import on_job
from ..speed_up.patches import PATCHES
from .books import SEEDS

Errors = dict[tuple[Cell, int], np.ndarray]

_EPS, _V, _FLOW = (RECIPES[f"tuning-{name}"] for name in ("eps", "v", "flow"))
_SHIFT_3, _SHIFT_12 = (replace(_FLOW, shift=shift) for shift in (3.0, 12.0))


class _FromHighSigma(Cell):
    """Starts at the 157 of linear betas, where sigma multiplies the network's error in ε."""

    def method(self, seeds: Sequence[int], *_: Any, **__: Any) -> tuple[Any, Tensor]:
        kept = np.cumprod(1 - np.linspace(1e-4, 0.02, 1000))[np.linspace(999, 0, 20).astype(int)]
        return super().method(seeds)[0], torch.tensor([*np.sqrt(1 / kept - 1), 0]).float()


CELLS = [_FromHighSigma(_EPS, 1, "euler/normal", SEEDS[:18])] + [
    Cell(*workflow, SEEDS[:18])
    for workflow in (
        (_SHIFT_3, 1, "euler/simple"),
        (_SHIFT_12, 1, "res_multistep/simple"),
        (TUNING_DISTILLED, 1, "euler/simple"),
        (TUNING_DISTILLED, 1, "res_multistep/simple"),
        (_EPS, 1, "euler/normal"),
        (_EPS, 7, "euler/normal"),
        (_EPS, 7, "dpmpp_2m/karras"),
        (_V, 5, "dpmpp_2m/normal"),
        (_SHIFT_3, 4, "uni_pc/simple"),
        (_SHIFT_3, 4, "euler/simple"),
        (_EPS, 7, "euler_ancestral/normal"),
        (_EPS, 7, "dpmpp_2m_sde/karras"),
        (_SHIFT_3, 1, "er_sde/simple"),
        (_SHIFT_3, 1, "euler_ancestral/simple"),
        (_EPS, 1, "dpmpp_2m_sde/normal"),
    )
]
_NOISY = [cell for cell in CELLS if cell.pair.startswith(NOISY)]
_PLAIN = [cell for cell in CELLS if cell not in _NOISY]
# Each constant is tried at its value times these.
FACTORS = {
    "response": (0.4, 2.5),
    "RESPONSE_POWER": (0.3, 3),
    "level": (0.5, 2),
    "fault": (0.25, 4),
    "TRUST": (0.9, 1.04),
    "LEARNT_SHARE": (0.8, 1.1),
}
_USUAL_FACTORS = 0.7, 1.4
_FIELDS = "level", "spread", "mean", "rough", "fault", "length", "tilt", "response"
UNLEARNT = {
    **{f"SMALL.{name}": _PLAIN for name in _FIELDS},
    **{f"NOISY.{name}": _NOISY for name in _FIELDS},
    **dict.fromkeys(("TRUST", "DOUBT"), CELLS),
}
LEARNT = dict.fromkeys(("RESPONSE_POWER", "LEARNT_SHARE"), CELLS)

# The steps of 50 that others keep on FLUX.1-dev at shift 3.16 and a latent side of 128, as listed
# by github.com/nanguoyu/Golden-Path-Hypothesis: two hill climbs, BudCache, MeanCache, DPCache and
# SeaCache.
FLUX_STEPS = (
    (0, 1, 2, 3, 4, 6, 8, 10, 14, 19, 30, 43, 49),
    (0, 1, 2, 3, 4, 5, 7, 10, 16, 24, 32, 43, 49),
    (0, 1, 2, 3, 4, 6, 11, 15, 21, 29, 39, 45, 49),
    (0, 1, 2, 3, 4, 6, 9, 13, 18, 25, 34, 43, 49),
    (0, 1, 2, 4, 7, 12, 19, 24, 30, 36, 41, 45, 49),
    (0, 1, 2, 4, 6, 9, 13, 18, 25, 33, 41, 47, 49),
)


def _place_of(name: str) -> tuple[Any, str, str]:
    constant, _, field = name.partition(".")
    modules = fitting, learnt, surrogate, planning
    return next(each for each in modules if hasattr(each, constant)), constant, field


def value_of(name: str) -> float:
    module, constant, field = _place_of(name)
    return getattr(getattr(module, constant), field) if field else getattr(module, constant)


@contextmanager
def changed(values: Mapping[str, float]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in values.items():
            module, constant, field = _place_of(name)
            new = replace(getattr(module, constant), **{field: value}) if field else value
            stack.enter_context(mock.patch.object(module, constant, new))
        planning.make_plan.cache_clear()
        yield


@cache
def _ordinary(cell: Cell) -> Tensor:
    ours, render = _sampler(cell, None)
    ours.speed = "off"
    return render(cell.seeds)


def _features(cell: Cell, latents: Tensor) -> Features:
    return Features.of(Subject.decode(cell.subject, latents))


def _sampler(cell: Cell, learning_seed: int | None) -> tuple[Any, Any]:
    """Returns Speed Up around the cell's sampler, and a function that renders seeds with it."""
    latest: list[Any] = [None]
    ours = speed_up(lambda *a, **k: latest[0](*a, **k), flow=cell.subject.schedule.flow)

    def render(seeds: Sequence[int]) -> Tensor:
        latents = []
        for first in range(0, len(seeds), 9):
            latest[0], sigmas = cell.method(some := seeds[first : first + 9])
            latents.append(cell.subject.render(ours, sigmas, some))
        return torch.cat(latents)

    if learning_seed is not None:
        latest[0], sigmas = cell.method([learning_seed])
        ours.speed, x = "learn", cell.subject.start([learning_seed], float(sigmas[0]))
        ours(cell.subject.denoiser([FITTED_CLASS]), x, sigmas, {}, disable=True)
        ours.speed = "balanced"
    return ours, render


@torch.inference_mode()
def errors(cells: Sequence[Cell], learning_seed: int | None = None) -> Errors:
    """Returns the logarithms of the mean paired and perceptual error, by cell and calls."""
    found = {}
    for cell in cells:
        ours, render = _sampler(cell, learning_seed)
        ordinary = _features(cell, _ordinary(cell))
        for ours.calls in (5, 6) if cell.recipe.distilled_steps else (7, 10):
            both = distances(_features(cell, render(cell.seeds)), ordinary)
            found[cell, ours.calls] = np.log([float(each.mean()) for each in both])
    return found


def compared(after: Errors, before: Errors) -> str:
    groups = defaultdict(list)
    for (cell, calls), error in after.items():
        name = cell.recipe.name.removeprefix("tuning-") + " guided" * (cell.cfg > 1)
        groups[name + " noisy" * (cell in _NOISY)].append(error - before[cell, calls])
    means = {name: np.mean(each, axis=0) for name, each in groups.items()}
    listed = ", ".join(f"{name} {ratios(np.exp(mean))}" for name, mean in means.items())
    mean, worst = np.mean([*means.values()], axis=0), np.concatenate([*groups.values()]).max(axis=0)
    return f"mean {ratios(np.exp(mean))}, worst cell {ratios(np.exp(worst))} ({listed})"


def _other_values(name: str) -> list[float]:
    factors = FACTORS.get(name.rpartition(".")[2], _USUAL_FACTORS)
    return [float(f"{value_of(name) * factor:.2g}") for factor in factors]


def print_flux(values: Mapping[str, float]) -> None:
    """A good surrogate keeps five of the first 11 steps and the last, and rates the sets low."""
    with changed(values):
        euler = planning.flow_euler(50, 3.16)
        simulator = fitting.Simulator(euler, surrogate.surrogate_statistics(euler, 7, True), True)
        ours = (search := choosing.Search(simulator)).choose(13)
        ratio = np.exp(
            np.log([search.error(each) / search.error(ours) for each in FLUX_STEPS]).mean()
        )
    print(f"{values or 'as it is'}: keeps {ours}, and rates the published sets at {ratio:.2f}")


@torch.inference_mode()
def print_stated(learning_seed: int | None) -> None:
    found = []
    for cell in CELLS:
        ours, render = _sampler(cell, learning_seed)
        for seed, ordinary in zip(cell.seeds[:4], _ordinary(cell), strict=False):
            ours.speed = "fast" if seed % 2 else "balanced"
            real = float((render([seed])[0] - ordinary).norm() / ordinary.norm())
            found.append(real / ours.outcome.error)
    _print_spread("learnt" if learning_seed is not None else "with nothing learnt", found)


def print_stated_under_patches() -> None:
    jobs = (
        Job(recipe=recipe, prompt=1 + n, seed=SEEDS[n], cfg=4, pair="euler/simple", patch=patch)
        for recipe, patch, n in product((_EPS, _SHIFT_3), PATCHES, range(3))
    )
    _print_spread(
        "under patches", [each.off / each.stated for each in map(on_job, jobs) if each.stated]
    )


def _print_spread(case: str, found: Sequence[float]) -> None:
    spread = np.percentile(found, [5, 50, 95]).round(2)
    print(f"Real error over stated, {case}, at 5, 50 and 95%: {spread}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*UNLEARNT, *LEARNT, "LARGE", "ESTIMATE_SCALE", "JOLT_SHARE"]
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    chosen = parser.parse_args().only
    torch.set_num_threads(1)
    for constants, learning_seed in ((UNLEARNT, None), (LEARNT, 0)):
        wanted = [name for name in constants if name in chosen]
        with changed({}):
            before = errors(CELLS, learning_seed) if wanted else {}
            if wanted and learning_seed is not None:
                print(f"Learnt over unlearnt: {compared(before, errors(CELLS))}", flush=True)
        for name in wanted:
            for value in _other_values(name):
                with changed({name: value}):
                    row = compared(errors(constants[name], learning_seed), before)
                print(f"{name} = {value:g}: {row}", flush=True)
    if "LARGE" in chosen:
        print_flux({})
        for name in ("LARGE.level", "LARGE.spread", "LARGE.tilt"):
            for value in _other_values(name):
                print_flux({name: value})
    if "ESTIMATE_SCALE" in chosen:
        with changed({}):
            print_stated(None)
            print_stated(0)
    if "JOLT_SHARE" in chosen:
        print_stated_under_patches()


if __name__ == "__main__":
    main()
