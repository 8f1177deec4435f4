"""Scores samplers against a converged run, and writes the tables of docs/benchmarks.md.

Scores are kept in output/benchmark, so an interrupted run carries on where it stopped.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import torch
from tqdm import tqdm

from tools.hosts import ROOT

from .judges.scorebook import Scorebook
from .models.zoo import REPORTED, TUNING
from .models.zoo import SCENES as HARDER
from .peers.tournament import hold_tournament, stock_point
from .reports import defaults, gains, partial_runs, passes
from .reports.curves import SEEDS, STOCK_STEPS, Cell
from .reports.tables import publish, table, with_intervals

SCORES = ROOT / "output" / "benchmark"
REPORTED_SEEDS = range(1000, 1090)
HARDER_SEEDS = REPORTED_SEEDS[:45]
TUNING_SEEDS = range(5000, 5036)
MODELS = {recipe.name: recipe for recipe in (*REPORTED, HARDER)}
ON_CELLS = (
    *(passes.matching, passes.lead, passes.aims),
    *(gains.by_steps, gains.efforts, gains.carry_over, partial_runs.partial_runs),
)
ON_TUNING_MODELS = (defaults.solvers, defaults.ranges)


def reported_book(name: str) -> Scorebook:
    return Scorebook(MODELS[name], SCORES, HARDER_SEEDS if name == HARDER.name else REPORTED_SEEDS)


def tuning_books() -> list[Scorebook]:
    shifted = [replace(recipe, shift=3.0) for recipe in TUNING if recipe.prediction == "flow"]
    return [Scorebook(recipe, SCORES, TUNING_SEEDS) for recipe in (*TUNING, *shifted)]


def one_pair(cells: Sequence[Cell], pair: str) -> str:
    rows = []
    for cell, steps in tqdm(list(product(cells, STOCK_STEPS))):
        score = stock_point(cell.book, cell.guidance, pair, steps, SEEDS).score
        rows.append([cell.book.recipe.name, cell.guidance, steps, with_intervals(score)])
    return table(["model", "guidance", "steps", pair], rows)


def _arguments() -> argparse.Namespace:
    reports = (*ON_CELLS, defaults.convergence, defaults.paper, *ON_TUNING_MODELS)
    tables = [report.__name__ for report in reports]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the headline, at guidance 3 alone")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, help="only these")
    parser.add_argument("--only", nargs="+", choices=tables, help="only these tables")
    parser.add_argument("--pair", help="score one stock pair instead, such as ipndm/beta")
    parser.add_argument(
        "--tournament",
        nargs="+",
        type=int,
        metavar="STEPS",
        help="find the best stock pairs at these step counts instead, and store their names",
    )
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    # One thread gives the same figures anywhere; run one process for each model to use more.
    torch.set_num_threads(1)
    books = [reported_book(name) for name in MODELS if name in arguments.models]
    guidances = (3,) if arguments.quick else passes.AIMS
    cells = [Cell(book, guidance) for guidance in guidances for book in books]
    if arguments.pair:
        print(one_pair(cells, arguments.pair))
        return
    if arguments.tournament:
        for cell, steps in tqdm(list(product(cells, arguments.tournament))):
            hold_tournament(cell.book, cell.guidance, steps)
        return

    unets = [book for book in books if book.recipe != HARDER]
    reports: dict[str, Callable[[], str]] = {
        **{report.__name__: partial(report, cells) for report in ON_CELLS},
        "convergence": partial(defaults.convergence, books),
        **({"paper": partial(defaults.paper, unets)} if unets else {}),
        **{report.__name__: partial(report, tuning_books()) for report in ON_TUNING_MODELS},
    }
    wanted = arguments.only or (["matching", "lead"] if arguments.quick else reports)
    whole = not arguments.quick and len(books) == len(MODELS)
    for name in tqdm([name for name in reports if name in wanted], "tables"):
        publish({name: reports[name]()}, to_docs=whole)
    if "matching" in wanted:
        passes.plot(cells, ROOT / ("docs/images" if whole else "output") / "error-by-passes.png")


if __name__ == "__main__":
    main()
