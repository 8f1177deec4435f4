"""Scores on disk, written as they come, so that a run resumes and peers are scored once."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from optimized_sigmas.sigmas.noise.noise_schedule import to_lambda, to_sigma
from tools.comfy.in_process import comfy
from tools.hosts import ROOT

from ..models.subject import Sampler, Subject
from ..models.zoo import WEIGHTS, Recipe
from .metrics import Features, Score, score

SCORES = ROOT / "output" / "benchmark"
CONVERGED_STEPS = 100
# The published checkpoint costs a hundred times as much a call.
PUBLISHED_CONVERGED_STEPS = 60
Method = tuple[Sampler, Tensor]
Render = Callable[[Subject, Sequence[int]], Tensor]


@dataclass(frozen=True)
class Point:
    """A score, and the mean passes through the network that an image took."""

    passes: float
    score: Score


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:8]


@cache
def product_version(root: Path = ROOT) -> str:
    """Returns a digest of the core and the nodes.

    It is part of the key of our own scores, so any change redoes them, and the peers' stay.
    """
    return _digest(path for part in ("sigmas", "nodes") for path in (root / part).rglob("*.py"))


def converged_method(subject: Subject, steps: int | None = None) -> Method:
    """ComfyUI's dpmpp_2m on steps even in λ: nothing of ours."""
    schedule = subject.schedule
    steps = steps or (PUBLISHED_CONVERGED_STEPS if subject.recipe.published else CONVERGED_STEPS)
    top, bottom = to_lambda([schedule.sigma_max, schedule.sigma_min], schedule.flow).clip(-7, 5.5)
    sigmas = to_sigma(np.linspace(top, bottom, steps), schedule.flow)
    sampler = comfy().samplers.sampler_object("dpmpp_2m").sampler_function
    return sampler, torch.tensor([schedule.sigma_max, *sigmas[1:], 0], dtype=torch.float32)


@dataclass
class Scorebook:
    """One model's scores. Each is for the first few of `seeds`."""

    recipe: Recipe
    root: Path
    seeds: range
    _converged: dict[float, Features] = field(default_factory=dict)

    def __post_init__(self) -> None:
        weights = _digest(WEIGHTS.glob(f"{self.recipe.name}.safetensors"))
        name = f"{self.recipe.name}-{weights}-shift{self.recipe.shift:g}"
        self.folder = self.root / f"{name}-seeds{self.seeds.start}+{len(self.seeds)}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.file = self.folder / "scores.jsonl"
        self.file.touch()
        self.entries: dict[str, Any] = {}
        for line in self.file.read_text().splitlines():
            with suppress(ValueError):  # a line cut short by an interruption
                self.entries.update(json.loads(line))

    def remember(self, key: str, work: Callable[[], Any]) -> Any:
        if key not in self.entries:
            self.entries[key] = work()
            with self.file.open("a") as file:
                file.write("\n" + json.dumps({key: self.entries[key]}))
        return self.entries[key]

    def remember_images(self, name: str, work: Callable[[], Tensor]) -> Tensor:
        path = self.folder / f"{name}.safetensors"
        if not path.exists():
            save_file({"images": work().contiguous()}, path.with_suffix(".partial"))
            path.with_suffix(".partial").replace(path)
        return load_file(path)["images"]

    def converged(self, guidance: float) -> Features:
        if guidance not in self._converged:
            subject = Subject(self.recipe.ideal, guidance)
            images = self.remember_images(
                f"converged-{CONVERGED_STEPS}-guidance{guidance:g}",
                lambda: subject.render(*converged_method(subject), self.seeds),
            )
            self._converged[guidance] = Features.of(images)
        return self._converged[guidance]

    def point(
        self,
        guidance: float,
        name: str,
        render: Render,
        seeds: int | None = None,
        dino: bool = False,
    ) -> Point:
        used, subject = self.seeds[:seeds], Subject(self.recipe, guidance)

        def work() -> tuple[float, list[float], list[float]]:
            with subject.counting() as rows:
                images = render(subject, used)
            found = score(images, self.converged(guidance), dino=dino)
            return sum(rows) / len(used), found.values, found.errors

        passes, *found = self.remember(f"guidance {guidance:g}, {len(used)} seeds: {name}", work)
        return Point(passes, Score(*found))
