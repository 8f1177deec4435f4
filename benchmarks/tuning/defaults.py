"""Scores the choices behind `optimized_unipc` and the clamped range of λ, on the tuning models.

Errors are paired / perceptual / Fréchet over the default pair's at the same steps. The solver is
the one with the lowest errors, and the range the one whose worst ratio is lowest.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
from torch import Tensor

from optimized_sigmas.sigmas import sample_dpmpp, sample_scire, sample_unipc
from optimized_sigmas.sigmas.noise import spacing

from ..judges.scorebook import Scorebook, product_version
from ..models.subject import Sampler, Subject
from ..ours import optimized_method
from ..peers.tournament import default_point
from ..reports.tables import geometric_mean, ratios, table
from .books import tuning_books

Books = Sequence[Scorebook]
GUIDANCE = 3


def _against_default(books: Books, name: str, steps: int, sampler: Sampler) -> list[np.ndarray]:
    def render(subject: Subject, seeds: Sequence[int]) -> Tensor:
        return subject.render(*optimized_method(subject, steps, sampler), seeds)

    key = f"{product_version()} {name} at {steps}"
    return [
        book.point(GUIDANCE, key, render).score.over(default_point(book, GUIDANCE, steps).score)
        for book in books
    ]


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


if __name__ == "__main__":
    print(solvers(tuning_books()), ranges(tuning_books()), sep="\n\n")
