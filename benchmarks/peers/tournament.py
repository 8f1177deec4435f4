"""Finds each peer's best settings, dropping the clearly beaten ones after a few seeds."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from ..judges.metrics import Score
from ..judges.scorebook import Point, Scorebook
from ..models.subject import Subject
from .caches import SETTINGS, Cached
from .stock import default_pair, stock_method, stock_pairs

# A tournament of stock pairs is most of a run's cost, so its outcome is kept in the repository.
WINNERS = Path(__file__).with_name("winners.json")
# All settings run on this share of the seeds, and each measure sends so many pairs on.
SCREENED, KEPT = 1 / 6, 3
# ComfyUI's caches run one image at a time, which is slow, so finalists get one seed a prompt.
CACHE_SEEDS, CACHE_FINALISTS = 9, 5
# A cache that skips less than this is just the pair under it.
LEAST_SKIPPED = 0.1


def stock_point(
    book: Scorebook, guidance: float, pair: str, steps: int, seeds: int | None = None
) -> Point:
    def render(subject: Subject, used: Sequence[int]) -> Tensor:
        return subject.render(*stock_method(subject, pair, steps), used)

    return book.point(guidance, f"{pair} at {steps}", render, seeds)


def default_point(book: Scorebook, guidance: float, steps: int, seeds: int | None = None) -> Point:
    return stock_point(book, guidance, default_pair(Subject(book.recipe, guidance)), steps, seeds)


def _cell(book: Scorebook, guidance: float, steps: int) -> str:
    return f"{book.recipe.name}, shift {book.recipe.shift:g}, guidance {guidance:g}, {steps} steps"


def hold_tournament(book: Scorebook, guidance: float, steps: int) -> None:
    """Writes to `WINNERS` the pairs that lead on paired or on perceptual error."""
    pairs = stock_pairs(Subject(book.recipe, guidance))
    for seeds, kept in ((round(SCREENED * len(book.seeds)), KEPT), (None, 1)):
        values = [stock_point(book, guidance, pair, steps, seeds).score.values for pair in pairs]
        leaders = np.argsort(values, axis=0)[:kept, :2]
        pairs = sorted({pairs[index] for index in leaders.flat})
    winners = json.loads(WINNERS.read_text()) | {_cell(book, guidance, steps): pairs}
    lines = (f"  {json.dumps(cell)}: {json.dumps(won)}" for cell, won in winners.items())
    WINNERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def winning_pairs(book: Scorebook, guidance: float, steps: int) -> list[str]:
    """Where no tournament was held, the winners at the nearest step counts on either side."""
    winners = json.loads(WINNERS.read_text())
    held = [n for n in range(1, 100) if _cell(book, guidance, n) in winners]
    nearest = [n for n in held if n <= steps][-1:] + [n for n in held if n >= steps][:1]
    return sorted({pair for n in nearest for pair in winners[_cell(book, guidance, n)]})


def best_stock(book: Scorebook, guidance: float, steps: int) -> Point:
    """The lowest value of each measure, whichever pair reached it."""
    pairs = winning_pairs(book, guidance, steps)
    points = [stock_point(book, guidance, pair, steps) for pair in pairs]
    best = list(enumerate(np.argmin([point.score.values for point in points], axis=0)))
    values = [points[index].score.values[measure] for measure, index in best]
    errors = [points[index].score.errors[measure] for measure, index in best]
    return Point(min(point.passes for point in points), Score(values, errors))


def excess(point: Point, target: Point) -> float:
    """The larger of the paired and the perceptual ratio: at 1, `point` matches on both."""
    return float(point.score.over(target.score)[:2].max())


def unbeaten(costs_and_errors: Iterable[tuple[float, float]]) -> list[int]:
    """The indices of the entries that no cheaper one equals, from the cheapest up."""
    kept, lowest = [], np.inf
    for index, (_, error) in sorted(enumerate(costs_and_errors), key=lambda entry: entry[1]):
        if error < lowest:
            kept.append(index)
            lowest = error
    return kept


def cache_points(book: Scorebook, guidance: float, steps: int) -> list[Point]:
    """The best of all caches' settings, on the default pair at `steps` and on a winning one."""
    few = round(SCREENED * len(book.seeds))
    target, fewer = default_point(book, guidance, steps, few), min(steps, 12)

    def point(cached: Cached, seeds: int) -> Point:
        return book.point(guidance, str(cached), cached.render, seeds)

    best_pair = min(
        winning_pairs(book, guidance, fewer),
        key=lambda pair: excess(stock_point(book, guidance, pair, fewer), target),
    )
    runs = [(default_pair(Subject(book.recipe, guidance)), steps), (best_pair, fewer)]
    tried = [
        Cached(name, each, *run) for run in runs for name in SETTINGS for each in SETTINGS[name]
    ]
    most_passes = (1 - LEAST_SKIPPED) * target.passes / steps
    skipping = [each for each in tried if point(each, few).passes <= most_passes * each.steps]
    screened = [point(each, few) for each in skipping]
    front = unbeaten((each.passes, excess(each, target)) for each in screened)
    places = np.unique(np.linspace(0, len(front) - 1, CACHE_FINALISTS).round()).astype(int)
    return [point(skipping[front[place]], CACHE_SEEDS) for place in places]
