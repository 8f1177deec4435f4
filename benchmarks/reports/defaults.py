"""The evidence for the defaults that need no calibration, and for the converged run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any
from unittest import mock

import numpy as np

from optimized_sigmas.sigmas import sample_dpmpp, sample_scire, sample_unipc
from optimized_sigmas.sigmas.noise import spacing

from ..judges.metrics import Score
from ..judges.scorebook import CONVERGED_STEPS, Scorebook, converged_method, core_version
from ..models.subject import Sampler, Subject
from ..ours import optimized_method
from ..peers.tournament import default_point
from .tables import geometric_mean, ratios, table

Books = Sequence[Scorebook]
GUIDANCE = 3
SEEDS = 36


def _against_default(
    books: Books, name: str, steps: int, sampler: Sampler, **options: Any
) -> list[np.ndarray]:
    def score(book: Scorebook) -> Score:
        method = partial(
            optimized_method, Subject(book.recipe, GUIDANCE), steps, sampler, **options
        )
        return book.score(GUIDANCE, f"{core_version()} {name} at {steps}", method, SEEDS)

    return [score(book).over(default_point(book, GUIDANCE, steps, SEEDS).score) for book in books]


def convergence(books: Books) -> str:
    rows = []
    for book in books:
        longer = partial(converged_method, Subject(book.recipe, GUIDANCE), 2 * CONVERGED_STEPS)
        rows.append(
            [book.recipe.name, f"{book.score(GUIDANCE, 'twice as long', longer, 9).values[0]:.4f}"]
        )
    return table(["model", "paired error of a run twice as long"], rows)


def paper(books: Books) -> str:
    solvers = {
        "UniPC": partial(sample_unipc, order=3),
        "DPM-Solver++": partial(sample_dpmpp, order=3),
    }
    rows = []
    for (solver, sampler), start in product(
        solvers.items(), ("uniform_t", "uniform_lambda", "edm")
    ):
        row = [solver, start]
        for steps, objective in product((5, 8), ("none", "released")):
            name = f"{solver} {start} {objective}"
            polynomial = "lagrange" if solver == "UniPC" else "taylor"
            options = {"start": start, "objective": objective, "polynomial": polynomial}
            row.append(
                ratios(geometric_mean(_against_default(books, name, steps, sampler, **options)))
            )
        rows.append(row)
    columns = [f"{steps} steps, {kind}" for steps in (5, 8) for kind in ("plain", "optimised")]
    return table(["solver", "start", *columns], rows)


def solvers(books: Books) -> str:
    samplers: dict[str, Sampler] = {
        "unipc_sharp": partial(sample_unipc, variant="sharp"),
        "unipc_bh2": sample_unipc,
        "unipc_bh1": partial(sample_unipc, variant="bh1"),
        "dpmpp": sample_dpmpp,
        "scire": sample_scire,
    }
    rows = []
    for (name, sampler), order in product(samplers.items(), (2, 3)):
        run = partial(sampler, order=order)
        found = (_against_default(books, f"{name} {order}", steps, run) for steps in (5, 8))
        rows.append([name, order, *(ratios(geometric_mean(each)) for each in found)])
    return table(["solver", "order", "5 steps", "8 steps"], rows)


def ranges(books: Books) -> str:
    clamped = [book for book in books if book.recipe.prediction != "eps"]
    rows = []
    for ends in ((-4, 3.5), (-3.2, 6), (-4, 6), (-4.5, 5), (-4.5, 6), (-5, 6.5)):
        with mock.patch.multiple(spacing, FLOW_RANGE=ends, ZERO_TERMINAL_SNR_RANGE=ends):
            found = [_against_default(clamped, f"range {ends}", n, sample_unipc) for n in (5, 8)]
        rows.append(
            [*ends, *(ratios(geometric_mean(each)) for each in found), f"{np.max(found):.2f}"]
        )
    return table(["top λ", "end λ", "5 steps", "8 steps", "worst ratio"], rows)
