"""Scores samplers against a converged run, and writes the tables and pictures of the docs.

Scores are kept in output/benchmark, so an interrupted run carries on where it stopped.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from itertools import product

import torch
from tqdm import tqdm

from tools.hosts import ROOT

from .peers.tournament import hold_tournament, stock_point
from .reports import free_pair, gains, partial_runs, passes
from .reports.cells import Cell, reported_cells
from .reports.curves import STEPS
from .reports.tables import publish, table, with_intervals

Report = Callable[[Sequence[Cell]], str]
PAGES: dict[str, tuple[Report, ...]] = {
    "benchmarks.md": (passes.matching, gains.gains, gains.efforts, partial_runs.partial_runs),
    "sigmas.md": (free_pair.pair, free_pair.any_sampler),
}


def one_pair(cells: Sequence[Cell], pair: str) -> str:
    rows = []
    for cell, steps in tqdm(list(product(cells, STEPS))):
        score = stock_point(cell.book, cell.guidance, pair, steps).score
        rows.append([cell.name, steps, with_intervals(score)])
    return table(["cell", "steps", pair], rows)


def _arguments(cells: Sequence[str]) -> argparse.Namespace:
    tables = [report.__name__ for reports in PAGES.values() for report in reports]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cells", nargs="+", choices=cells, default=cells, help="only these; the docs then stay"
    )
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="these tables")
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
    every = reported_cells()
    arguments = _arguments(list(every))
    # One thread gives the same figures anywhere; run one process for each cell to use more.
    torch.set_num_threads(1)
    cells = [cell for key, cell in every.items() if key in arguments.cells]
    if arguments.pair:
        print(one_pair(cells, arguments.pair))
        return
    if arguments.tournament:
        for cell, steps in tqdm(list(product(cells, arguments.tournament))):
            hold_tournament(cell.book, cell.guidance, steps)
        return

    whole = len(cells) == len(every)
    for page, reports in PAGES.items():
        for report in reports:
            if report.__name__ in arguments.only:
                publish({report.__name__: report(cells)}, to_docs=whole, path=ROOT / "docs" / page)
    if "matching" in arguments.only:
        passes.plot(cells, ROOT / ("docs/images" if whole else "output") / "error-by-passes.png")


if __name__ == "__main__":
    main()
