"""Scores other values of Speed Up's constants on the tuning models, one constant at a time.

A row is the paired / perceptual error over that with the present value, as a geometric mean.
Take a value whose row is clearly under 1, and run again until there is none.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

from ..models.zoo import RECIPES, TUNING_DISTILLED
from ..reports.tables import ratios
from ..speed_up.cells import NOISY, Cell
from ..speed_up.ours import Learner, Outcome
from .books import SEEDS
from .sweep import sweep

CANDIDATES: dict[str, tuple[Any, ...]] = {
    "PULL": (0.003, 0.01, 0.03),
    "DOUBT": (0.2, 0.4, 0.8),
    "NOISY_DOUBT": (0.0, 0.2, 0.4),
    "PATH_CARRY": (0.5, 1.0, 1.5),
    "PATH_SENSITIVITY": (4.0, 12.0, 36.0),
}
_EPS, _V, _FLOW = (RECIPES[f"tuning-{name}"] for name in ("eps", "v", "flow"))
_SHIFT_3, _SHIFT_12 = (replace(_FLOW, shift=shift) for shift in (3.0, 12.0))
CELLS = [
    Cell(*workflow, SEEDS[:9])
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
        (_EPS, 7, "euler_ancestral/normal"),
        (_EPS, 7, "dpmpp_2m_sde/karras"),
        (_SHIFT_3, 1, "er_sde/simple"),
        (_SHIFT_3, 1, "euler_ancestral/simple"),
        (_EPS, 1, "dpmpp_2m_sde/normal"),
    )
]


def outcomes(variant: str, draws: int) -> list[Outcome]:
    return [
        Learner(cell, draw, variant).outcome(calls)
        for cell, draw in product(CELLS, range(draws))
        for calls in ((5, 6) if cell.recipe.distilled_steps else (6, 10))
    ]


def _errors(draws: int, variant: str) -> np.ndarray:
    found = outcomes(variant, draws)
    return np.array([(each.point.paired, each.point.perceptual) for each in found])


def _least_psnr(calls: int, draws: int) -> float:
    cells = [cell for cell in CELLS if cell.steps == 20 and not cell.pair.startswith(NOISY)]
    found = [[Learner(cell, n).outcome(calls).point.psnr for n in range(draws)] for cell in cells]
    return float(np.mean(found, axis=1).min())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CANDIDATES, default=list(CANDIDATES))
    parser.add_argument("--draws", type=int, default=2, help="fits on different noises and prompts")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    before = outcomes("", arguments.draws)
    shortfall = np.percentile([each.real / each.stated for each in before], [10, 50, 90])
    print(f"Real error over stated, at 10, 50 and 90% (OPTIMISM sets it): {ratios(shortfall)}")
    decibels = (f"{_least_psnr(calls, arguments.draws):.1f} at {calls}" for calls in range(4, 8))
    print(f"The worst cell's dB, which sets `fast`: {', '.join(decibels)} calls")
    for name in arguments.only:
        sweep(name, CANDIDATES[name], partial(_errors, arguments.draws))


if __name__ == "__main__":
    main()
