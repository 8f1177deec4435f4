"""Fits one of Speed Up's surrogates by the cross-entropy method, from its present values.

The score is the geometric mean of the paired error and the root of the perceptual one, over the
tuning cells of that kind at the calls of `fast` and of `balanced`. It is printed as a share of the
present values' score. The score jumps wherever a call moves, so the search only shows a region:
round its values towards the present ones, and check them with --try.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch

from ..judges.metrics import Features, distances
from ..models.subject import Subject
from ..speed_up.cells import Cell
from .speed_up_cells import GUIDED_CELLS, NOISY_CELLS, SMOOTH_CELLS, changed, render, value_of

_AS_GUIDED, _AS_SMOOTH = {"GUIDED_SIZE": 0}, {"GUIDED_SIZE": math.inf, "GUIDED_MISS": math.inf}
# The cells of each surrogate, and the values that make every run take it.
KINDS: dict[str, tuple[Sequence[Cell], Mapping[str, float]]] = {
    "GUIDED": (GUIDED_CELLS, _AS_GUIDED),
    "SMOOTH": (SMOOTH_CELLS, _AS_SMOOTH),
    "NOISY": (NOISY_CELLS, {}),
}
# The spread of each value's logarithm in the first round.
SPREADS = {
    **dict.fromkeys(("level", "rough", "guidance"), 0.6),
    **dict.fromkeys(("spread", "length", "tilt", "jacobian_scale", "jacobian_noise"), 0.35),
    **dict.fromkeys(("response", "jitter", "fault"), 1.0),
}
_TRIED, _KEPT = 14, 4


@cache
def _ordinary(cell: Cell) -> Features:
    return Features.of(Subject.decode(cell.subject, cell.ordinary))


@torch.inference_mode()
def errors(cells: Sequence[Cell], **options: Any) -> np.ndarray:
    """Returns (cells, calls, 2): the mean paired and perceptual error at few calls and at more."""
    found = np.zeros((len(cells), 2, 2))
    for row, cell in zip(found, cells, strict=True):
        for at, calls in enumerate((4, 6) if cell.recipe.distilled_steps else (6, 10)):
            images = Subject.decode(
                cell.subject, render(cell, cell.seeds[:6], calls=calls, **options)[0]
            )
            row[at] = [
                float(each.mean()) for each in distances(Features.of(images), _ordinary(cell))
            ]
    return found


def score(found: np.ndarray) -> float:
    return float(np.exp((np.log(found) * [1, 0.5]).mean() / 0.75))


def fit(kind: str, rounds: int) -> None:
    (cells, forced), names = KINDS[kind], [f"{kind}.{field}" for field in SPREADS]
    start, random = np.array([value_of(name) for name in names]), np.random.default_rng(0)

    def values(logs: np.ndarray) -> dict[str, float]:
        found = {n: float(f"{v:.2g}") for n, v in zip(names, start * np.exp(logs), strict=True)}
        return found | {f"{kind}.jacobian_scale": min(found[f"{kind}.jacobian_scale"], 0.98)}

    def tried(logs: np.ndarray) -> float:
        with changed({**forced, **values(logs)}):
            return score(errors(cells))

    centre, spread = np.zeros(len(names)), np.array([*SPREADS.values()])
    before = tried(centre)
    for _ in range(rounds):
        steps = spread * random.standard_normal((_TRIED // 2, len(names)))
        best = sorted([*steps, *-steps], key=lambda step: tried(centre + step))[:_KEPT]
        centre = centre + np.mean(best, axis=0)
        spread = np.sqrt(0.75 * spread**2 + 0.25 * np.var(best, axis=0))
        print(f"{tried(centre) / before:.3f} with {values(centre)}", flush=True)


def compare(kind: str, fields: Mapping[str, str]) -> None:
    """Prints each cell's errors with these values, over those with the present ones."""
    cells, forced = KINDS[kind]
    with changed(forced):
        before = errors(cells)
        with changed({f"{kind}.{name}": float(value) for name, value in fields.items()}):
            ratios = errors(cells) / before
    for cell, row in zip(cells, ratios, strict=True):
        print(f"{cell.name}: {row.round(2).tolist()}")
    print(f"In all: {score(ratios):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--try", dest="tried", nargs="+", metavar="FIELD=VALUE", default=[])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.tried:
        compare(arguments.kind, dict(each.split("=") for each in arguments.tried))
    else:
        fit(arguments.kind, arguments.rounds)


if __name__ == "__main__":
    main()
