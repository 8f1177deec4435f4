"""Lets the plans that made an image travel in its workflow."""

from __future__ import annotations

from ..sigmas.hosting import Luggage


def luggage_of(seed: int | None) -> Luggage:
    return Luggage(seeds=() if seed is None else (seed,))
