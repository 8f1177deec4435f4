"""An artist's evening: each render changes one thing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ..models.zoo import Recipe
from .jobs import Job

# Each of seven things changes five times, after a first render with `euler` at 20 steps.
_CHANGES: tuple[tuple[str, Any], ...] = (
    *(("prompt", 2), ("cfg", 6), ("steps", 30), ("sampler", "dpmpp_2m")),
    *(("size", 1.5), ("denoise", 0.5), ("mask", 0.25)),
    *(("denoise", 1.0), ("mask", 0.0), ("prompt", 3), ("size", 1.0)),
    *(("steps", 25), ("sampler", "euler_ancestral"), ("cfg", 3)),
    *(("prompt", 4), ("sampler", "res_multistep"), ("steps", 20), ("cfg", 1)),
    *(("size", 1.25), ("mask", 0.5), ("denoise", 0.75)),
    *(("mask", 0.0), ("denoise", 1.0), ("prompt", 5), ("size", 1.0)),
    *(("cfg", 5), ("sampler", "uni_pc"), ("steps", 40)),
    *(("steps", 28), ("prompt", 6), ("sampler", "euler"), ("cfg", 3.5)),
    *(("size", 1.5), ("denoise", 0.35), ("mask", 0.1)),
)


def jobs(recipe: Recipe) -> Iterator[Job]:
    """The seed changes with the prompt, and stays while the artist works on an image."""
    scheduler = "simple" if recipe.prediction == "flow" else "normal"
    yield (job := Job(recipe=recipe, prompt=1, seed=1001, cfg=4.5, pair=f"euler/{scheduler}"))
    for name, value in _CHANGES:
        change = {"pair": f"{value}/{scheduler}"} if name == "sampler" else {name: value}
        job = replace(job, **change)
        yield (job := replace(job, seed=1000 + job.prompt))
