"""Our sigmas beside the schedules that were published for real models, in λ."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from optimized_sigmas.sigmas import NoiseSchedule, optimize_sigmas
from optimized_sigmas.sigmas.checks import Floats
from optimized_sigmas.sigmas.noise.noise_schedule import to_lambda
from tools.hosts import ROOT

from ..peers.stock import table_sigmas
from .tables import table

PICTURE = ROOT / "docs" / "images" / "published-schedules.png"
# Tong et al. (2025), for Stable Diffusion 1.5 at 7 steps, as times. Second-hand: these are from
# a third party's program, and were not checked against the authors' spreadsheet.
LD3_TIMES = (1.0, 0.85022, 0.65012, 0.46245, 0.23517, 0.12118, 0.046843)
# The title, our name for the model, ComfyUI's table, and the steps that it was published for.
SCHEDULES = (
    ("Align Your Steps, SD1.5", "sd15", "ays_sd1", 10),
    ("Align Your Steps, SDXL", "sdxl", "ays_sdxl", 10),
    ("GITS, SD1.5", "sd15", "gits", 8),
    ("LD3, SD1.5", "sd15", None, len(LD3_TIMES)),
    ("OptimalSteps, Flux", "flux", "optimal_flux", 10),
    ("OptimalSteps, Wan", "wan", "optimal_wan", 20),
)
STYLES = {
    "published": {"color": "black", "marker": "o"},
    "robust": {"color": "#0072b2", "marker": "s"},
    "paper": {"color": "#e69f00", "linestyle": "--"},
    "simple": {"color": "grey", "linestyle": ":"},
}


def _lambdas(model: str, name: str | None, steps: int) -> dict[str, Floats]:
    """At every call but the first, which is the model's highest sigma."""
    schedule = NoiseSchedule.named(model)
    sigmas = {
        "published": schedule.sigma_at(LD3_TIMES) if name is None else table_sigmas(name, steps),
        "robust": optimize_sigmas(schedule, steps, preset="robust"),
        "paper": optimize_sigmas(schedule, steps, cache=False),
        "simple": schedule.sigma_at(1 - np.arange(steps) / steps),
    }
    return {key: to_lambda(each[1:steps].tolist(), schedule.flow) for key, each in sigmas.items()}


def main() -> None:
    """Draws the picture, and prints each RMS distance in λ from the published schedule."""
    figure, rows = Figure(figsize=(10, 6), layout="constrained"), []
    for axes, (title, model, name, steps) in zip(
        figure.subplots(2, 3).flat, SCHEDULES, strict=True
    ):
        curves = _lambdas(model, name, steps)
        for label, lambdas in curves.items():
            axes.plot(range(2, steps + 1), lambdas, label=label, markersize=3, **STYLES[label])
        axes.set(title=title, xlabel="model call", ylabel="λ")
        axes.locator_params(axis="x", integer=True)
        theirs = curves.pop("published")
        apart = (np.sqrt(np.mean((ours - theirs) ** 2)) for ours in curves.values())
        rows.append([title, steps, *(f"{distance:.2f}" for distance in apart)])
    figure.axes[0].legend()
    figure.savefig(PICTURE, dpi=90)
    print(table(["published schedule", "steps", "robust", "paper", "simple"], rows))


if __name__ == "__main__":
    main()
