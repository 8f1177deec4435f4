"""The paper's comparison of time steps, on the published checkpoint.

Images are kept in output/paper as they come, so a run can be stopped at any count, and resumed.
"""

from __future__ import annotations

import argparse
from functools import partial
from itertools import count, product, takewhile
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from tqdm import trange

from optimized_sigmas.sigmas import sample_dpmpp, sample_unipc
from tools.hosts import ROOT

from .judges.metrics import Features, score
from .judges.scorebook import converged_method
from .models.subject import Sampler, Subject
from .models.zoo import PUBLISHED
from .ours import optimized_method
from .reports.tables import publish, table

FOLDER = ROOT / "output" / "paper"
FIRST_SEED, AT_ONCE = 1000, 3
STEPS = (5, 6, 8, 10)
SOLVERS: dict[str, Sampler] = {
    "UniPC": partial(sample_unipc, order=3),
    "DPM-Solver++": partial(sample_dpmpp, order=3),
}
SCHEDULES: dict[str, dict[str, Any]] = {
    "uniform t": {"objective": "none", "start": "uniform_t"},
    "uniform λ": {"objective": "none", "start": "uniform_lambda"},
    "EDM": {"objective": "none", "start": "edm"},
    "`paper`": {"preset": "paper"},
    "`paper_pixel`": {"preset": "paper_pixel"},
}


def _path(done: int) -> Path:
    return FOLDER / f"{FIRST_SEED + done}.safetensors"


def render(done: int) -> None:
    subject, seeds = Subject(PUBLISHED, 1), range(FIRST_SEED + done, FIRST_SEED + done + AT_ONCE)
    images = {"converged": subject.render(*converged_method(subject), seeds)}
    for solver, schedule, steps in product(SOLVERS, SCHEDULES, STEPS):
        method = optimized_method(subject, steps, SOLVERS[solver], **SCHEDULES[schedule])
        images[f"{solver} {schedule} {steps}"] = subject.render(*method, seeds)
    FOLDER.mkdir(parents=True, exist_ok=True)
    save_file(images, FOLDER / "partial")
    (FOLDER / "partial").replace(_path(done))


def report() -> str:
    parts = [load_file(path) for path in takewhile(Path.exists, map(_path, count(0, AT_ONCE)))]
    images = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    converged, rows = Features.of(images["converged"]), []
    for solver, schedule in product(SOLVERS, SCHEDULES):
        found = (score(images[f"{solver} {schedule} {n}"], converged, 0).values for n in STEPS)
        rows.append([solver, schedule, *("{:.3f}/{:.2f}/{:.0f}".format(*each) for each in found)])
    header = f"{len(converged.images)} images", "steps", *map(str, STEPS)
    return table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=54, help="render until there are this many")
    wanted = max(parser.parse_args().images, 1)
    torch.set_num_threads(1)
    for done in trange(0, wanted, AT_ONCE, unit_scale=AT_ONCE, unit="image"):
        if not _path(done).exists():
            render(done)
    publish({"paper": report()}, to_docs=True)


if __name__ == "__main__":
    main()
