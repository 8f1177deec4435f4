"""Scores other values of calibration's constants on the tuning models, one constant at a time.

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

from ..ours import Fitting
from ..reports.cells import Cell
from ..reports.partial_runs import INPAINTING, against_free_pair
from .books import tuning_books
from .sweep import sweep

CANDIDATES: dict[str, tuple[Any, ...]] = {
    "BETA": (0.15, 0.35, 0.55),
    "CARRY": (0.25, 0.5, 0.75),
    "SENSITIVITY": (1.0, 2.0, 4.0),
    "SHRINK": (0.1, 0.3, 1.0),
    "KNOTS": (3, 5, 8),
    "LEAN": ((0.25, 0.25, 0.0), (0.5, 0.5, 0.15), (0.75, 0.75, 0.4)),
    "MOST_LEAN": (0.15, 0.3, 0.6),
    "EARLIEST_END": (0.6, 1.2, 1.8),
    "PASS_VALUE": (0.5, 1.0, 2.0),
    "MOST_LOSS_FROM_SKIPPING": (1.0, 1.03, 1.1),
    "_CLEAR_WIN": (0.5, 0.75, 1.0),
    "MASKED_LEAN": ((0.5, 0.5, 0.15), (0.8, 0.8, 0.5), (1.0, 1.0, 1.0)),
    "MOST_MASKED_LEAN": (0.3, 0.6, 1.2),
}
SEEDS, GUIDANCES, STEPS = 18, (1, 5), (4, 6, 12)


def errors(cells: list[Cell], masked: bool, draws: int, variant: str) -> np.ndarray:
    if masked:
        return np.array([against_free_pair(cell, variant)[INPAINTING][:2] for cell in cells])
    found = []
    for cell, steps, draw in product(cells, STEPS, range(draws)):
        fitting = replace(Fitting(steps, cell.guidance), draw=draw, variant=variant)
        found.append(fitting.point(cell.book).score.values[:2])
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CANDIDATES, default=list(CANDIDATES))
    parser.add_argument("--draws", type=int, default=2, help="calibrations on different noises")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    cells = [Cell(*each) for each in product(tuning_books(SEEDS), GUIDANCES)]
    for name in arguments.only:
        sweep(name, CANDIDATES[name], partial(errors, cells, "MASKED" in name, arguments.draws))


if __name__ == "__main__":
    main()
