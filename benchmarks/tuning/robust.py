"""Fits the constants of the preset and solver `robust` on the tuning models, and prints them.

Each update draws a model, a shift, a guidance, a step count and a sampler. Every sampler here is
linear in the predictions, so its weights are read from ComfyUI's own code by running it on unit
vectors. The error is differentiated through the network by those weights and the sigmas, and they
by the constants, on finite differences.
"""

from __future__ import annotations

import argparse
import random
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from optimized_sigmas.sigmas import NoiseSchedule
from optimized_sigmas.sigmas.noise.noise_schedule import to_sigma
from optimized_sigmas.sigmas.solvers.plans import Step
from optimized_sigmas.sigmas.solvers.robust_solver import TUNING, robust_weights
from optimized_sigmas.sigmas.steps.robust_steps import DIFFUSION_BEND, FLOW_BEND, robust_lambdas
from tools.comfy.in_process import comfy

from .worlds import SEEDS, Matrix, World, converged, named, plan_matrix

DIFFUSION = [
    *(World("sd15", *each) for each in (("eps", 1), ("eps", 2), ("v", 1), ("flow", 1))),
    *(World("sdxl_ztsnr", network) for network in ("v", "flow")),
]
# Data this large has no fine detail left, so it tests the solver, and does not move the steps.
LARGEST = 8
SHIFTS = {1: (1, 1, 2, 3, 3, 5, 8), 2.5: (5, 8), LARGEST: (8,)}
FLOW = [
    World("flow", network, scale)
    for network in ("v", "flow")
    for scale in (1, 1, 1, 1, 2.5, LARGEST)
]
# KSampler gives `uni_pc` one step more and drops a sigma; a custom sampling node does not.
STOCK = ("euler", "dpmpp_2m", "res_multistep", "deis", "uni_pc_dropping", *("lms", "uni_pc") * 2)
LIMITS = {
    (family, call): (0.0, 2.0)  # so that no step is shorter than the host's
    for family in ("diffusion", "flow")
    for call in ("third_last", "second_last", "last")
}
NUDGE = 0.01

Constants = dict[str, Any]


def stock_matrix(name: str, sigmas_for: Callable[[int], np.ndarray], steps: int) -> Matrix:
    dropping = name.endswith("_dropping")
    sigmas = np.delete(sigmas_for(steps + 1), -2) if dropping else sigmas_for(steps)
    units, calls, rows = torch.eye(steps + 1), [], []

    def model(x: Tensor, sigma: Tensor, **_: object) -> Tensor:
        calls.append(float(sigma[0]))
        rows.append(x[0].clone())
        return units[len(rows)][None]

    patcher = SimpleNamespace(get_model_object=lambda _: None)
    vars(model)["inner_model"] = SimpleNamespace(model_patcher=patcher)
    sample = comfy().samplers.sampler_object(name.removesuffix("_dropping")).sampler_function
    result = sample(model, units[:1], torch.tensor(sigmas).float(), extra_args={}, disable=True)
    return np.array(calls), torch.stack([*rows, result[0]]).double().numpy()


@dataclass(frozen=True)
class Cell:
    world: World
    schedule: NoiseSchedule
    sampler: str
    guidance: int
    steps: int

    @property
    def groups(self) -> list[str]:
        return ["flow" if self.schedule.flow else "diffusion"] + ["solver"] * (
            self.sampler == "ours"
        )

    def matrix(self, constants: Constants) -> Matrix:
        schedule, bend = self.schedule, constants[self.groups[0]]

        def sigmas_for(steps: int) -> np.ndarray:
            lambdas = robust_lambdas(schedule, steps, schedule.sigma_max, schedule.sigma_min, bend)
            return np.append(to_sigma(lambdas[:-1], schedule.flow), 0)

        if self.sampler != "ours":
            return stock_matrix(self.sampler, sigmas_for, self.steps)
        sigmas = sigmas_for(self.steps)
        weights = robust_weights(sigmas, schedule.flow, self.guidance, constants["solver"])
        return plan_matrix(tuple(map(Step, sigmas, map(tuple, weights.T))))

    def rival(self) -> Matrix:
        """`simple` with the same sampler, or with `euler` against ours."""

        def simple(steps: int) -> np.ndarray:
            table = self.schedule.table
            return np.append(table[np.arange(steps) * len(table) // steps], 0)

        return stock_matrix("euler" if self.sampler == "ours" else self.sampler, simple, self.steps)

    def log_errors(self, seeds: Tensor, *matrix: np.ndarray | Tensor) -> Tensor:
        """Paired error, and that of neighbouring pixels' differences, which punishes blur."""
        images = self.world.render(self.guidance, seeds, *matrix)
        error = images - converged(self.world, self.guidance)[seeds]
        plain, down, across = (
            each.square().mean(dim=(1, 2, 3)) for each in (error, error.diff(dim=2), error.diff())
        )
        return torch.stack([plain, down + across]).sqrt().mean(dim=1).log()


def draw(chance: random.Random) -> Cell:
    world = chance.choice(DIFFUSION + FLOW)
    shift = chance.choice(SHIFTS[world.scale]) if world in FLOW else None
    schedule = named(world.family, shift=shift)
    if chance.random() < 0.4 or world.scale == LARGEST:
        guidance = chance.choice((1, 3, 3, 7, 7, 12, 12))
        return Cell(world, schedule, "ours", guidance, chance.choice((4, 5, 5, 6, 6, 8, 8, 10, 14)))
    guidance, steps = chance.choice((1, 3, 3, 7)), chance.choice((6, 6, 6, 7, 8, 10, 12))
    return Cell(world, schedule, chance.choice(STOCK), guidance, steps)


def moved(constants: Constants, group: str, name: str, change: float) -> Constants:
    value = np.clip(getattr(constants[group], name) + change, *LIMITS.get((group, name), (-9, 9)))
    return constants | {group: replace(constants[group], **{name: float(value)})}


def gradient(cell: Cell, constants: Constants, seeds: Tensor) -> tuple[dict[Any, float], float]:
    """Of the log error ratio, with a steep penalty where the rival wins. Also that log ratio."""
    matrix = cell.matrix(constants)
    leaves = [torch.tensor(part, requires_grad=True) for part in matrix]
    with torch.no_grad():
        rival = cell.log_errors(seeds, *cell.rival())
    paired, detail = cell.log_errors(seeds, *leaves) - rival
    if cell.sampler == "ours":
        loss = (paired + detail) / 2 + 2 * softplus(paired + 0.2, beta=10)
    else:
        loss = (3 * paired + detail) / 8 + 2.5 * softplus(paired - 0.09, beta=20)
    by_sigma, by_weight = (each.nan_to_num().numpy() for each in torch.autograd.grad(loss, leaves))
    slopes = {}
    for group in cell.groups[cell.world.scale == LARGEST :]:
        for name in asdict(constants[group]):
            nudged = replace(constants[group], **{name: getattr(constants[group], name) + NUDGE})
            sigmas, rows = cell.matrix(constants | {group: nudged})
            change = by_sigma[1:] @ (sigmas - matrix[0])[1:] + np.vdot(by_weight, rows - matrix[1])
            slopes[group, name] = float(change) / NUDGE
    excess = max(1.0, float(np.linalg.norm(list(slopes.values()))) / 12)
    return {key: slope / excess for key, slope in slopes.items() if slope}, float(paired.detach())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=1250)
    parser.add_argument("--rate", type=float, default=0.015)
    arguments, chance = parser.parse_args(), random.Random(0)
    torch.set_num_threads(1)
    constants: Constants = {"diffusion": DIFFUSION_BEND, "flow": FLOW_BEND, "solver": TUNING}
    squares: dict[Any, float] = {}
    ratios = []
    for update in range(1, arguments.updates + 1):
        seeds = torch.tensor(chance.sample(range(SEEDS), 4))
        slopes, ratio = gradient(draw(chance), constants, seeds)
        rate = arguments.rate * min(1, 2 * (1.02 - update / arguments.updates))
        for key, slope in slopes.items():  # RMSProp
            squares[key] = 0.99 * squares.get(key, 0.5) + 0.01 * slope**2
            constants = moved(
                constants, key[0], key[1], -rate * slope / (squares[key] ** 0.5 + 0.02)
            )
        ratios.append(ratio)
        if update % 250 == 0 or update == arguments.updates:
            print(f"{update} updates: {np.exp(np.mean(ratios[-250:])):.3f} of the rivals' error")
            for group, values in constants.items():
                print(group, {n: round(v, 2) for n, v in asdict(values).items()}, flush=True)


if __name__ == "__main__":
    main()
