"""Fits the look-ahead's constants on the tuning models, and prints them.

Each update draws a model, a cfg, a step count and noises, calibrates on either side of a random
change to all the constants, and moves toward the side whose images of other prompts are better.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import torch

from optimized_sigmas.sigmas.calibrating import lookahead

from ..judges.metrics import score
from ..judges.scorebook import Scorebook
from ..models.subject import Subject
from ..ours import calibrate_on
from .books import tuning_books

# How far each constant is nudged, which is also the unit that it moves in.
NUDGES = {
    "AHEAD": 0.015,
    "FINISH": 0.015,
    "CALL_MOVES": 0.05,
    "MOST_FINISH": 0.02,
    "USUAL_STEP": 0.05,
    "FADE": 0.2,
}
MOVES = ("AHEAD", "FINISH", "CALL_MOVES")
SEEDS, GUIDANCES, STEPS = 9, (1, 1, 3, 7), (4, 5, 6, 8)
# A fit that fails its check on one side only would otherwise outweigh many updates.
_MOST_DIFFERENCE = 0.3

Constants = dict[str, Any]


@dataclass(frozen=True)
class Case:
    book: Scorebook
    guidance: int
    steps: int
    draw: int

    @classmethod
    def drawn(cls, books: Sequence[Scorebook], chance: np.random.Generator) -> Case:
        guidance, steps = int(chance.choice(GUIDANCES)), int(chance.choice(STEPS))
        return cls(
            books[int(chance.integers(len(books)))], guidance, steps, draw=int(chance.integers(50))
        )

    def log_error(self, constants: Constants) -> float:
        """The mean of the paired and the perceptual one."""
        subject = Subject(self.book.recipe, self.guidance)
        with mock.patch.multiple(lookahead, **constants):
            fitted = calibrate_on(subject, self.steps, draw=self.draw)
        images = subject.render(fitted.sample, fitted.sigmas, self.book.seeds)
        return float(np.log(score(images, self.book.converged(self.guidance), 0).values[:2]).mean())


def moved(constants: Constants, change: Constants, share: float) -> Constants:
    return {name: value + share * change[name] for name, value in constants.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=1500)
    parser.add_argument("--rate", type=float, default=0.8)
    parser.add_argument("--from-zero", action="store_true", help="start with no look-ahead")
    parser.add_argument("--cases", type=int, default=48, help="for the closing comparison")
    arguments, chance = parser.parse_args(), np.random.default_rng(0)
    torch.set_num_threads(1)
    books = tuning_books(SEEDS)
    present = {name: np.array(getattr(lookahead, name)) for name in NUDGES}
    none = present | {name: 0 * present[name] for name in MOVES}
    constants = none if arguments.from_zero else present
    for update in range(arguments.updates):
        case = Case.drawn(books, chance)
        change = {n: size * chance.choice((-1, 1), present[n].shape) for n, size in NUDGES.items()}
        behind, ahead = (case.log_error(moved(constants, change, side)) for side in (-1, 1))
        gain = float(np.clip(behind - ahead, -_MOST_DIFFERENCE, _MOST_DIFFERENCE))
        rate = arguments.rate * min(1, 2 * (1 - update / arguments.updates))
        constants = moved(constants, change, rate * gain)
    for name, value in constants.items():
        print(f"{name} = {np.round(value, 3).tolist()}")
    cases = [Case.drawn(books, chance) for _ in range(arguments.cases)]
    errors = [np.mean([c.log_error(each) for c in cases]) for each in (none, present, constants)]
    before, after = np.exp(np.subtract(errors[1:], errors[0]))
    print(f"Error over that with no look-ahead: {before:.2f} at present, {after:.2f} with these.")


if __name__ == "__main__":
    main()
