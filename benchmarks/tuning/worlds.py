"""The tuning networks as models of any family, differentiable in sigma.

A denoiser depends only on the ratio of signal to noise, so each network can stand behind another
noise schedule. Scaling its data moves its detail in λ, as a larger image does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas import NoiseSchedule
from optimized_sigmas.sigmas.noise.noise_schedule import to_lambda, to_sigma
from optimized_sigmas.sigmas.solvers.plans import Plan, plan_solver
from tools.hosts import ROOT

from ..models.hosted import class_context
from ..models.networks import CLASSES
from ..models.zoo import RECIPES, load_autoencoder, load_unet

SEEDS = 32
FOLDER = ROOT / "output" / "tuning"
_TRAINED_ON = {"eps": "sd15", "v": "sdxl_ztsnr"}
_unet, _autoencoder, named = cache(load_unet), cache(load_autoencoder), cache(NoiseSchedule.named)

# The sigma of each call; and each call's input, then the result, over (x₀, D₀, D₁, …).
Matrix = tuple[np.ndarray, np.ndarray]


def plan_matrix(plan: Plan) -> Matrix:
    rows = np.eye(1, len(plan) + 1).repeat(len(plan) + 1, axis=0)
    for n, step in enumerate(plan):
        rows[n + 1] = rows[n] * step.weights[0]
        for back, weight in enumerate(step.weights[1 : n + 2]):
            rows[n + 1, n + 1 - back] += weight
    return np.array([step.sigma for step in plan]), rows


@dataclass(frozen=True)
class World:
    family: str
    network: str
    scale: float = 1

    def denoise(self, x: Tensor, sigma: Tensor, labels: Tensor, guidance: float) -> Tensor:
        signal = (1 - sigma if self.family == "flow" else torch.ones(())) * self.scale
        if self.network == "flow":
            norm = signal + sigma
            time = 1000 * sigma / norm
        else:
            norm = torch.hypot(signal, sigma)
            table = (
                torch.tensor(named(_TRAINED_ON[self.network]).table.copy()).flip(0).log().float()
            )
            level = (sigma.log() - (signal + 1e-9).log()).clamp(table[0], table[-1])
            above = int(torch.searchsorted(table, level.detach()).clamp(1, len(table) - 1))
            time = above - (table[above] - level) / (table[above] - table[above - 1])
        x, signal, sigma = x / norm, signal / norm, sigma / norm
        network, context = _unet(RECIPES[f"tuning-{self.network}"]), class_context(labels)
        if guidance == 1:
            output = network(x, time.expand(len(x)), context)
        else:
            both = torch.cat([x, x]), time.expand(2 * len(x)), torch.cat([context, 0 * context])
            conditional, unconditional = network(*both).chunk(2)
            output = torch.lerp(unconditional, conditional, guidance)
        if self.network == "v":
            return self.scale * (signal * x - sigma * output)
        return self.scale * (x - sigma * output) / (signal if self.network == "eps" else 1)

    def render(self, guidance: float, seeds: Tensor, *matrix: np.ndarray | Tensor) -> Tensor:
        sigmas, rows = (torch.as_tensor(part).float() for part in matrix)
        recipe, schedule = RECIPES[f"tuning-{self.network}"], named(self.family)
        noise = torch.randn(SEEDS, *recipe.shape, generator=torch.Generator().manual_seed(777))
        terms = [noise[seeds] * (1 if schedule.flow else math.hypot(1, schedule.sigma_max))]
        for row, sigma in zip(rows, sigmas, strict=False):
            x = torch.tensordot(row[: len(terms)], torch.stack(terms), 1)
            terms.append(self.denoise(x, sigma, seeds % CLASSES, guidance))
        x = torch.tensordot(rows[-1], torch.stack(terms), 1) / self.scale
        return (_autoencoder().decoder(x) if recipe.latent else x).clamp(-1, 1)


@cache
@torch.no_grad()
def converged(world: World, guidance: int) -> Tensor:
    path = FOLDER / f"{world.family}_{world.network}_{world.scale:g}_{guidance}.pt"
    if not path.exists():
        schedule = named(world.family)
        top, bottom = to_lambda([schedule.sigma_max, schedule.sigma_min], schedule.flow)
        start, share = (
            max(top, -6.5 - math.log(world.scale)),
            np.linspace(0, 1, 44 if guidance < 5 else 64),
        )
        lambdas = start + (min(bottom, 5.5) - start) * (3 * share + share**4) / 4
        calls = to_sigma(np.unique([top, *lambdas]), schedule.flow)
        matrix = plan_matrix(plan_solver("unipc_bh2", np.append(calls, 0), 2, schedule.flow))
        images = [world.render(guidance, part, *matrix) for part in torch.arange(SEEDS).split(8)]
        FOLDER.mkdir(parents=True, exist_ok=True)
        torch.save(torch.cat(images), path)
    return torch.load(path)
