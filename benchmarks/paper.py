"""Writes the paper's comparison of time steps in docs/benchmarks.md. A stopped run carries on."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from optimized_sigmas.sigmas import sample_unipc

from .judges.scorebook import SCORES, Scorebook, product_version
from .models.subject import Sampler, Subject, unfitted_class
from .models.zoo import CARTOONS, PUBLISHED, RECIPES, Recipe
from .ours import optimized_method, robust_method
from .peers.tournament import best_stock, hold_tournament
from .reports.tables import publish, table

SEEDS = range(1000, 1054)
STEPS = (5, 6, 8, 10)
UNIPC: Sampler = partial(sample_unipc, order=3)
SCHEDULES: dict[str, dict[str, Any]] = {
    "uniform t": {"objective": "none", "start": "uniform_t"},
    "uniform λ": {"objective": "none", "start": "uniform_lambda"},
    "EDM": {"objective": "none", "start": "edm"},
    "`paper`": {"preset": "paper"},
    "`paper_pixel`": {"preset": "paper_pixel"},
}
LOWER_START = 40.0
_FIRST_STEP_SEEDS, _SHARP_SEEDS = SEEDS[:18], SEEDS[:36]
SHARP_GUIDANCES, TOURNAMENT_STEPS = (1, 7), (5, 8)


def _errors(
    book: Scorebook,
    name: str,
    sampler: Sampler,
    schedule: str,
    steps: int,
    guidance: float = 1,
    **options: Any,
) -> list[float]:
    def render(subject: Subject, seeds: Sequence[int]) -> Tensor:
        method = optimized_method(subject, steps, sampler, **SCHEDULES[schedule], **options)
        return subject.render(*method, seeds)

    return book.point(
        guidance, f"{product_version()} {name} {schedule} {steps}", render
    ).score.values


def _row(book: Scorebook, steps: int, guidance: float = 1) -> list[list[float]]:
    return [_errors(book, "UniPC", UNIPC, each, steps, guidance) for each in SCHEDULES]


def _shown(row: Iterable[Sequence[float]]) -> list[str]:
    return ["{:.3f}/{:.2f}/{:.0f}".format(*each) for each in row]


def _comparison(recipe: Recipe) -> str:
    book = Scorebook(recipe, SCORES / "paper", SEEDS)
    return table(["steps", *SCHEDULES], ([steps, *_shown(_row(book, steps))] for steps in STEPS))


def paper() -> str:
    return _comparison(PUBLISHED)


def paper_on_ours() -> str:
    return _comparison(RECIPES["cifar-eps"])


def _sharp_row(book: Scorebook, guidance: float, steps: int) -> list[str]:
    def robust(subject: Subject, seeds: Sequence[int]) -> Tensor:
        return subject.render(*robust_method(subject, steps), seeds)

    found = _row(book, steps, guidance)
    found.append(_errors(book, "optimized_unipc", sample_unipc, "`paper`", steps, guidance))
    found.append(book.point(guidance, f"{product_version()} robust {steps}", robust).score.values)
    found.append(best_stock(book, guidance, steps).score.values)
    return [f"{guidance}/{steps}", *_shown(found)]


def _sharp_book() -> Scorebook:
    return Scorebook(CARTOONS, SCORES / "paper", _SHARP_SEEDS)


def paper_on_sharp() -> str:
    book = _sharp_book()
    rows = (_sharp_row(book, *each) for each in product(SHARP_GUIDANCES, STEPS))
    return table(["cfg/steps", *SCHEDULES, "`optimized`", "free pair", "best stock"], rows)


def _with_a_lower_first_call(model: Any, x: Tensor, sigmas: Tensor, **named: Any) -> Tensor:
    """Runs UniPC on the same steps, but makes its first prediction at `LOWER_START`."""

    def lowered(x: Tensor, sigma: Tensor) -> Tensor:
        lower = sigma.clamp(max=LOWER_START) if sigma[0] == sigmas[0] else sigma
        return model(x * (lower / sigma).view(-1, 1, 1, 1), lower)

    return UNIPC(lowered, x, sigmas, **named)


@torch.inference_mode()
def _first_prediction(book: Scorebook, sigma: float) -> float:
    """Returns the RMS of the prediction from pure noise, which should be near 0, the mean image."""
    subject = Subject(book.recipe, 1)
    model = subject.denoiser([unfitted_class(seed) for seed in book.seeds])
    found = model(subject.start(book.seeds, sigma), torch.full([len(book.seeds)], sigma))
    return float(found.square().mean().sqrt())


def first_step() -> str:
    """Tells a poor first prediction from a long first step, with UniPC at 5 steps."""
    book = Scorebook(PUBLISHED, SCORES / "paper", _FIRST_STEP_SEEDS)
    top = Subject(PUBLISHED, 1).schedule.sigma_max
    starts: dict[str, tuple[Sampler, float, float]] = {
        f"from {top:.0f}": (UNIPC, top, top),
        f"from {LOWER_START:.0f}": (UNIPC, LOWER_START, LOWER_START),
        f"from {top:.0f}, first call at {LOWER_START:.0f}": (
            _with_a_lower_first_call,
            top,
            LOWER_START,
        ),
    }
    schedules, rows = ("uniform t", "`paper`", "`paper_pixel`"), []
    for name, (sampler, start, first_call) in starts.items():
        found = (_errors(book, name, sampler, each, 5, sigma_max=start) for each in schedules)
        size = f"{_first_prediction(book, first_call):.2f}"
        rows.append([name, size, *("{:.3f}/{:.2f}".format(*each) for each in found)])
    return table([f"{len(book.seeds)} images", "first prediction's RMS", *schedules], rows)


def main() -> None:
    parts = {part.__name__: part for part in (paper, first_step, paper_on_ours, paper_on_sharp)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--tournament", action="store_true", help="pick the stock pairs again")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.tournament:
        book = _sharp_book()
        for guidance, steps in product(SHARP_GUIDANCES, TOURNAMENT_STEPS):
            hold_tournament(book, guidance, steps)
    for name in arguments.only:
        publish({name: parts[name]()}, to_docs=True)


if __name__ == "__main__":
    main()
