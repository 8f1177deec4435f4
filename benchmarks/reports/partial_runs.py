"""Inpainting, and a run split over two samplers, through ComfyUI's KSampler (Advanced)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from tools.comfy.in_process import comfy, empty_cache, nodes_with_pack

from ..judges.metrics import Features, Score, score
from ..judges.scorebook import converged_method, product_version
from ..models.subject import FITTED_CLASS, Subject, unfitted_class
from .cells import Cell
from .tables import LEVEL, geometric_mean, ratios

STEPS, IMAGES, LONG_STEPS = 6, 18, 60
FREE_PAIR, OURS = ("optimized_robust", "optimized_robust"), ("calibrated", "optimized_robust")
INPAINTING = "inpainting half of the image"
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

    def converge(self, latent: Latent) -> Latent:
        host, start = comfy(), latent["samples"]
        sampler, sigmas = converged_method(self.subject, LONG_STEPS)
        noise = host.sample.prepare_noise(start, self.seed)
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
        return other.sample(FREE_PAIR, self.empty, 0, STEPS) | {"noise_mask": mask}


@torch.inference_mode()
def _ratios(cell: Cell) -> dict[str, list[float]]:
    """For each case, the errors of `calibrated` over the free pair's."""
    subject, half = cell.subject, STEPS // 2
    fitted = Batch(subject, [FITTED_CLASS], 0)
    scored = Batch(subject, [unfitted_class(n) for n in range(IMAGES)], 1000)
    fitted.sample(OURS, fitted.masked(), 0, STEPS)
    fitted.sample(OURS, fitted.sample(OURS, fitted.empty, 0, half), half, STEPS)

    def kept(name: str, work: Callable[[], Latent]) -> Latent:
        name = f"{name}-guidance{cell.guidance}".replace(".", "_")
        return {"samples": cell.book.remember_images(name, lambda: work()["samples"])}

    whole = kept("whole", partial(scored.converge, scored.empty))
    masked = scored.masked()
    inpainted = kept("inpainted", partial(scored.converge, masked))

    def error(pair: tuple[str, str], latent: Latent, stops: Sequence[int], goal: Latent) -> Score:
        for first, last in pairwise(stops):
            latent = scored.sample(pair, latent, first, last)
        images, converged = (subject.decode(each["samples"]) for each in (latent, goal))
        return score(images, Features.of(converged), 0)

    cases = {
        INPAINTING: (masked, (0, STEPS), inpainted),
        f"two samplers, {half} + {half} steps": (scored.empty, (0, half, STEPS), whole),
    }
    return {
        name: error(OURS, *case).over(error(FREE_PAIR, *case))[:2].tolist()
        for name, case in cases.items()
    }


def against_free_pair(cell: Cell, variant: str = "") -> dict[str, list[float]]:
    """`variant` names a patched constant, for the scores' key."""
    key = f"{product_version()} partial runs at guidance {cell.guidance} {variant}"
    with empty_cache():
        return cell.book.remember(key, partial(_ratios, cell))


def partial_runs(cells: Sequence[Cell]) -> str:
    """On the small image models that have a long run of their own."""
    recipes = ((cell, cell.book.recipe) for cell in cells)
    found = [
        against_free_pair(cell)
        for cell, recipe in recipes
        if not (recipe.published or recipe.distilled_steps or recipe.data == "clips")
    ]
    rows = []
    for name in found[0] if found else ():
        errors = np.array([each[name] for each in found])
        mean, worst = ratios(geometric_mean(errors), LEVEL), ratios(errors.max(0), LEVEL)
        rows.append(f"- {name}: {mean}, at worst {worst}")
    return "\n".join(rows)
