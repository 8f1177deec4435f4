"""Inpainting, and a run split over two samplers, through ComfyUI's KSampler (Advanced)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas.noise.noise_schedule import to_lambda, to_sigma
from tools.comfy.in_process import comfy, empty_cache, nodes_with_pack

from ..judges.metrics import Features, score
from ..judges.scorebook import converged_method, core_version
from ..models.subject import Subject, unfitted_class
from .curves import Cell
from .tables import geometric_mean, ratios, table

STEPS, IMAGES, LONG_STEPS = 6, 18, 60
AIM = (0.8, 0.8)
# The sampler and the scheduler that are compared with `calibrated` on that scheduler.
ROBUST = "optimized_robust", "optimized_robust"
PAPER = "optimized_unipc", "optimized"
Latent = dict[str, Tensor]


@dataclass(frozen=True)
class Batch:
    """Renders one image for each label."""

    subject: Subject
    labels: Sequence[int]
    seed: int

    @property
    def empty(self) -> Latent:
        return {"samples": torch.zeros(len(self.labels), *self.subject.recipe.shape)}

    def sample(self, pair: tuple[str, str], latent: Latent, first: int, last: int) -> Latent:
        noise, leftover = ("enable" if on else "disable" for on in (first == 0, last < STEPS))
        settings = self.seed, STEPS, self.subject.guidance, *pair
        inputs = *self.subject.prompts(self.labels), latent, first, last, leftover
        node = nodes_with_pack().KSamplerAdvanced()
        return node.sample(self.subject.patcher, noise, *settings, *inputs)[0]

    def converge(self, latent: Latent, top: float | None = None, end: float = 0) -> Latent:
        """A long run from pure noise, or one that continues from the sigma `top`."""
        host, start, flow = comfy(), latent["samples"], self.subject.schedule.flow
        sampler, sigmas = converged_method(self.subject, LONG_STEPS)
        noise = host.sample.prepare_noise(start, self.seed) * (top is None)
        if top or end:
            low, high = to_lambda([top or float(sigmas[1]), end or float(sigmas[-2])], flow)
            inner = to_sigma(np.linspace(low, high, LONG_STEPS * 2 // 3), flow).tolist()
            sigmas = torch.tensor([*inner, 0] if top else [float(sigmas[0]), *inner])
        run = host.samplers.KSAMPLER(sampler), sigmas, *self.subject.prompts(self.labels), start
        mask, subject = latent.get("noise_mask"), self.subject
        samples = host.sample.sample_custom(
            subject.patcher, noise, subject.guidance, *run, mask, disable_pbar=True
        )
        return {"samples": samples}

    def masked(self) -> Latent:
        """Images of the same prompts from other noises, whose right half is to be made anew."""
        other = Batch(self.subject, self.labels, self.seed + 1)
        mask = torch.zeros(1, *self.subject.recipe.shape[1:])
        mask[..., mask.shape[-1] // 2 :] = 1
        return other.sample(PAPER, self.empty, 0, STEPS) | {"noise_mask": mask}


def _ratios(cell: Cell, pair: tuple[str, str]) -> dict[str, list[float]]:
    """For each case, the share of `pair`'s passes and errors that `calibrated` has."""
    subject, half = Subject(cell.book.recipe, cell.guidance), STEPS // 2
    fitted = Batch(subject, [0], 0)
    scored = Batch(subject, [unfitted_class(n) for n in range(IMAGES)], 1000)
    ours = "calibrated", pair[1]
    fitted.sample(ours, fitted.masked(), 0, STEPS)
    fitted.sample(ours, fitted.sample(ours, fitted.empty, 0, half), half, STEPS)

    def kept(name: str, work: Callable[[], Latent]) -> Latent:
        name = f"{name}-guidance{cell.guidance}".replace(".", "_")
        return {"samples": cell.book.remember_images(name, lambda: work()["samples"])}

    middle = float(comfy().samplers.calculate_sigmas(subject.model_sampling, pair[1], STEPS)[half])
    halfway = kept(f"to-{middle:.5f}", partial(scored.converge, scored.empty, end=middle))
    whole = kept(f"through-{middle:.5f}", partial(scored.converge, halfway, middle))
    masked = scored.masked()
    inpainted = kept("inpainted", partial(scored.converge, masked))

    def run(start: Latent, *stops: int) -> Callable[[tuple[str, str]], tuple[int, Latent]]:
        def with_pair(used: tuple[str, str]) -> tuple[int, Latent]:
            latent = start
            with subject.counting() as rows:
                for first, last in pairwise(stops):
                    latent = scored.sample(used, latent, first, last)
            return sum(rows), latent if stops[-1] == STEPS else scored.converge(latent, middle)

        return with_pair

    cases = {
        "inpainting half of the image": (run(masked, 0, STEPS), inpainted),
        "split 3 + 3: both halves": (run(scored.empty, 0, half, STEPS), whole),
        "the first half alone": (run(scored.empty, 0, half), whole),
        "the second half alone": (run(halfway, half, STEPS), whole),
    }
    found = {}
    for name, (render, converged) in cases.items():
        target, measured = Features.of(subject.decode(converged["samples"])), []
        for passes, latent in (render(ours), render(pair)):
            images = subject.decode(latent["samples"])
            measured.append([passes, *score(images, target, 0, dino=True).values])
        found[name] = np.divide(measured[0], measured[1]).tolist()
    return found


def partial_runs(cells: Sequence[Cell]) -> str:
    @torch.inference_mode()
    def work(cell: Cell, pair: tuple[str, str]) -> Any:
        with empty_cache():
            return _ratios(cell, pair)

    rows = []
    for against, pair in (("robust", ROBUST), ("the paper's", PAPER)):
        found = [
            cell.book.remember(
                f"{core_version()} partial runs at guidance {cell.guidance} against {pair}",
                partial(work, cell, pair),
            )
            for cell in cells
            if cell.guidance > 1
        ]
        for name in found[0]:
            shares = np.array([each[name] for each in found])
            passes, errors = shares[:, 0].mean(), shares[:, 1:]
            met = f"{(errors[:, :2] <= AIM).all(axis=1).sum()} of {len(errors)}"
            worst = ratios([errors[:, :2].max()], [1])
            rows.append(
                [name, against, f"{passes:.2f}", ratios(geometric_mean(errors), AIM), worst, met]
            )
    return table(["run", "against", "passes", "error", "worst", "within 0.8"], rows)
