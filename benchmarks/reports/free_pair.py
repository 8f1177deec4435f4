"""The free steps under stock samplers, and the free pair, for docs/sigmas.md."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas import optimize_sigmas
from tools.comfy.in_process import comfy

from ..judges.scorebook import product_version
from ..models.subject import Subject
from ..peers.tournament import stock_point
from .cells import Cell
from .curves import FREE, STOCK, point
from .tables import LEVEL, geometric_mean, ratios, table

SAMPLERS = ("euler", "res_multistep", "uni_pc")
SAMPLER_STEPS, PAIR_STEPS = (5, 8), (4, 5, 6, 8)


def _over_simple(cell: Cell, sampler: str, steps: int) -> np.ndarray:
    def render(subject: Subject, seeds: Sequence[int]) -> Tensor:
        samplers = comfy().samplers
        # As KSampler runs it.
        dropping = sampler in samplers.KSampler.DISCARD_PENULTIMATE_SIGMA_SAMPLERS
        sigmas = optimize_sigmas(subject.schedule, steps + dropping, preset="robust", cache=False)
        sigmas = torch.cat([sigmas[:steps], sigmas[-1:]])
        return subject.render(samplers.sampler_object(sampler).sampler_function, sigmas, seeds)

    name = f"{product_version()} {sampler}/robust at {steps}"
    simple = stock_point(cell.book, cell.guidance, f"{sampler}/simple", steps)
    return cell.book.point(cell.guidance, name, render).score.over(simple.score)[:2]


def any_sampler(cells: Sequence[Cell]) -> str:
    rows = []
    for cell in cells:
        found = ([_over_simple(cell, name, steps) for steps in SAMPLER_STEPS] for name in SAMPLERS)
        rows.append([cell.name, *(ratios(geometric_mean(each), LEVEL) for each in found)])
    return table(["cell", *(f"`{name}`" for name in SAMPLERS)], rows)


def pair(cells: Sequence[Cell]) -> str:
    rows = []
    for cell in cells:
        over_euler, over_best = [], []
        for steps in PAIR_STEPS:
            ours = point(cell, FREE, steps).score
            euler = stock_point(cell.book, cell.guidance, "euler/simple", steps)
            over_euler.append(ours.over(euler.score)[:2])
            over_best.append(ours.over(point(cell, STOCK, steps).score)[:2])
        found = geometric_mean(over_euler), np.max(over_euler, axis=0), geometric_mean(over_best)
        rows.append([cell.name, *(ratios(each, LEVEL) for each in found)])
    return table(["cell", "÷ `euler` with `simple`", "at worst", "÷ the best stock pair"], rows)
