"""The models and seeds that constants are tuned on."""

from __future__ import annotations

from dataclasses import replace

from ..judges.scorebook import SCORES, Scorebook
from ..models.zoo import TUNING

SEEDS = range(5000, 5036)


def tuning_books(seeds: int = len(SEEDS)) -> list[Scorebook]:
    shifted = [replace(recipe, shift=3.0) for recipe in TUNING if recipe.prediction == "flow"]
    return [Scorebook(recipe, SCORES, SEEDS[:seeds]) for recipe in (*TUNING, *shifted)]
