"""Scores other values of the constants by which Speed Up estimates, reacts and learns.

Each is tried alone, above and below its present value. Take a value that keeps more renders within
the limit for as many calls, or that brings the median of real over stated error nearer to 1.
speed_up_surrogates.py fits the surrogates themselves.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas import Outcome
from optimized_sigmas.sigmas.hosting import Latent
from tools.comfy.in_process import comfy, empty_cache

from ..models.zoo import RECIPES
from ..speed_up.jobs import Job, off
from ..speed_up.ours import reported, with_speed_up
from ..speed_up.patches import PATCHES
from .books import SEEDS
from .speed_up_cells import GUIDED_CELLS, NOISY_CELLS, SMOOTH_CELLS, changed, render, value_of
from .speed_up_surrogates import errors, score

CELLS = [*GUIDED_CELLS, *SMOOTH_CELLS, *NOISY_CELLS]
LIMIT = 0.05


def _summary(results: Sequence[tuple[float, Outcome]]) -> str:
    real = np.array([error for error, _ in results])
    factors = np.array([error / each.error for error, each in results if each.error])
    calls = np.mean([each.calls / each.ordinary_calls for _, each in results])
    return (
        f"{calls:.2f} of the calls, {np.mean(real <= LIMIT):.0%} within {LIMIT:.0%}, "
        f"mean {real.mean():.1%}, worst {real.max():.0%}; real over stated has the median "
        f"{np.median(factors):.2f}, and {np.mean(np.abs(np.log(factors)) < np.log(3)):.0%} within 3"
    )


def _one_by_one(**options: Any) -> str:
    results = []
    for cell in CELLS:
        for seed, ordinary in zip(cell.seeds[:7], cell.ordinary, strict=False):
            latents, outcome = render(cell, [seed], **options)
            results.append((off(latents[0], ordinary), outcome))
    return _summary(results)


def under_a_limit() -> str:
    return _one_by_one(max_error=LIMIT)


def at_fast() -> str:
    return _one_by_one(speed="fast")


def at_set_calls() -> str:
    return f"score {score(errors(CELLS)):.4f}"


def after_learning() -> str:
    ratios = errors(CELLS, learn=True) / errors(CELLS)
    return f"learnt over unlearnt {score(ratios):.2f}, worst cell {ratios.max():.2f}"


def under_patches() -> str:
    results = []
    for name, patch, seed in product(("tuning-eps", "tuning-flow"), PATCHES, SEEDS[:3]):
        job = Job(
            recipe=RECIPES[name], prompt=1, seed=seed, cfg=4, pair="euler/simple", patch=patch
        )
        with empty_cache(), reported() as outcomes:
            found = job.render(with_speed_up(job.model))
        results.append((off(found, job.render(job.model)), outcomes[-1]))
    return _summary(results)


def with_fresh_noise() -> str:
    """Inpaints as Forge does, which draws new noise over the kept area at every call."""
    inpaint, results = comfy().samplers.KSamplerX0Inpaint, []

    def call(
        self: Any, x: Tensor, sigma: Tensor, usual: Any = inpaint.__call__, **named: Any
    ) -> Any:
        seed = named["seed"] + round(1000 * float(sigma[0]))
        self.noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(seed))
        return usual(self, x, sigma, **named)

    renoised = partial(Latent, is_renoised=True)
    for seed, cfg in product(SEEDS[:6], (2, 5)):
        job = Job(recipe=RECIPES["tuning-eps"], prompt=1, seed=seed, cfg=cfg, pair="euler/normal")
        job = replace(job, denoise=0.9, mask=0.4)
        job.render(job.model)  # draws the original without fresh noise
        with (
            empty_cache(),
            reported() as outcomes,
            mock.patch.object(inpaint, "__call__", call),
            mock.patch("optimized_sigmas.nodes.description.Latent", renoised),
        ):
            found, ordinary = job.render(with_speed_up(job.model)), job.render(job.model)
        results.append((off(found, ordinary), outcomes[-1]))
    return _summary(results)


TRIALS: dict[str, Callable[[], str]] = {
    **{f"{kind}.error_scale": under_a_limit for kind in ("GUIDED", "SMOOTH", "NOISY")},
    **dict.fromkeys(("MISS_POWER", "DISTANCE_POWER", "MEMORY", "MARGIN", "SLACK"), under_a_limit),
    **dict.fromkeys(("WARINESS", "GAP_GROWTH", "MOST_PASSED"), under_a_limit),
    **dict.fromkeys(("EXCESS_RATIO", "NOISY_RATIO"), at_fast),
    **dict.fromkeys(("GUIDED_SIZE", "GUIDED_MISS", "FEEDBACK_SHARE"), at_set_calls),
    **dict.fromkeys(("DRIFT_SHARE", "DRIFT_CAUTION"), under_patches),
    "RENOISED_SCALE": with_fresh_noise,
    **dict.fromkeys(("RESPONSE_POWER", "LEARNT_SHARE"), after_learning),
}
# Each constant is tried at its value times these.
_FACTORS = {
    **dict.fromkeys(("MISS_POWER", "DISTANCE_POWER", "MEMORY"), (0.93, 1.1)),
    "MOST_PASSED": (0, 2),
    "RESPONSE_POWER": (0.3, 3),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TRIALS, default=list(TRIALS))
    chosen = parser.parse_args().only
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    for trial in dict.fromkeys(TRIALS[name] for name in chosen):
        print(f"As it is, {trial.__name__.replace('_', ' ')}: {trial()}", flush=True)
        for name in (name for name in chosen if TRIALS[name] is trial):
            for factor in _FACTORS.get(name, (0.75, 1.3)):
                value = np.multiply(value_of(name), factor).round(3).tolist()
                with changed({name: value}):
                    print(f"{name} = {value}: {trial()}", flush=True)


if __name__ == "__main__":
    main()
