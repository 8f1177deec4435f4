"""Draws docs/images/run.png: the calls of two renders under one limit, and what each projected."""

from __future__ import annotations

from typing import Any
from unittest import mock

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from optimized_sigmas.sigmas.speeding.observing import Observer
from optimized_sigmas.sigmas.speeding.reacting import Planner
from tools.comfy.in_process import empty_cache
from tools.hosts import ROOT

from ..models.zoo import CARTOONS, RECIPES
from .jobs import Job, off
from .ours import reported, with_speed_up

LIMIT = 0.05
JOBS = {
    "smooth": Job(
        recipe=RECIPES["cifar-latent-flow"], prompt=1, seed=1001, cfg=1, pair="euler/simple"
    ),
    "sharp and guided": Job(recipe=CARTOONS, prompt=1, seed=1001, cfg=7, pair="euler/normal"),
}
_MADE, _PLANNED = "#009e73", "#999999"


def _draw(panel: Axes, name: str, job: Job) -> None:
    """Each row is the plan as it stood after one real call."""
    rows: list[tuple[int, tuple[int, ...], float | None]] = []

    def react(planner: Planner, call: int, seen: Observer, usual: Any = Planner.react) -> None:
        usual(planner, call, seen)
        if call in planner.plan.real:
            rows.append((call, planner.plan.real, planner.error(seen, seen.size)))

    with mock.patch.object(Planner, "react", react), empty_cache(), reported() as outcomes:
        found = job.render(with_speed_up(job.model, max_error=LIMIT))
    for row, (call, real, error) in enumerate(rows):
        is_made = np.array(real) <= call
        fills, edges = np.where(is_made, _MADE, "white"), np.where(is_made, _MADE, _PLANNED)
        panel.scatter(real, [row] * len(real), s=45, c=fills, edgecolors=edges)
        panel.text(job.steps + 1, row, f"{error:.1%}" if error else "", va="center", ha="right")
    distance = off(found, job.render(job.model))
    panel.set_title(f"{name}: {outcomes[-1].calls} calls, {distance:.1%} off", size=11)
    panel.set(xlim=(-0.7, job.steps + 1.3), ylim=(job.steps - 0.3, -0.7), xlabel="call")
    panel.set(xticks=[0, 5, 10, 15, job.steps - 1], yticks=[])


def main() -> None:
    torch.set_num_threads(1)
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for panel, (name, job) in zip(figure.subplots(1, 2), JOBS.items(), strict=True):
        _draw(panel, name, job)
    figure.axes[0].set_ylabel("← the plan after each real call")
    figure.savefig(ROOT / "docs" / "images" / "run.png", dpi=85)


if __name__ == "__main__":
    main()
