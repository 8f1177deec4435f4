"""A benchmark model at one guidance, as a function that any k-diffusion sampler can call."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from optimized_sigmas.sigmas import NoiseSchedule
from tools.comfy.in_process import comfy

from .hosted import load_model
from .networks import CLASSES, frame_by_frame
from .zoo import Recipe, load_autoencoder

Sampler = Callable[..., Tensor]
_load_model = cache(load_model)
_load_autoencoder = cache(load_autoencoder)
# Keeps the activations in the processor's cache.
ROWS_AT_ONCE = 15
# The one prompt that anything is calibrated or learnt on. No scored image has it.
FITTED_CLASS = 0


@atexit.register
def _release_models() -> None:
    """ComfyUI's models tidy up after themselves, which fails once its modules are gone."""
    _load_model.cache_clear()
    gc.collect()


class Denoiser:
    """ComfyUI's guided model without its per-run loading. `context` repeats over the batch."""

    def __init__(self, patcher: Any, context: Tensor, guidance: float) -> None:
        self.inner_model = SimpleNamespace(model_patcher=patcher, inner_model=patcher.model)
        self.apply = patcher.model.apply_model
        self.context = context
        self.guidance = guidance
        self.evaluations = 0

    def __call__(self, x: Tensor, sigma: Tensor, **_: object) -> Tensor:
        return self.split(x, sigma, True)[0]

    def split(
        self, x: Tensor, sigma: Tensor, guided: bool, **_: object
    ) -> tuple[Tensor, Tensor | None]:
        """As calibration's `SplitModel` asks."""
        self.evaluations += len(x)
        context = self.context[torch.arange(len(x)) % len(self.context)]
        if self.guidance == 1 or not guided:
            return self.apply(x, sigma, c_crossattn=context), None
        both = torch.cat([context, torch.zeros_like(context)])
        outputs = self.apply(torch.cat([x, x]), torch.cat([sigma, sigma]), c_crossattn=both)
        conditional, unconditional = outputs.chunk(2)
        denoised = unconditional + self.guidance * (conditional - unconditional)
        return denoised, denoised - conditional


def unfitted_class(seed: int) -> int:
    """Returns the prompt of a scored image: one of the nine that are not `FITTED_CLASS`."""
    return 1 + seed % (CLASSES - 1)


@dataclass(frozen=True)
class Subject:
    recipe: Recipe
    guidance: float
    size: float = 1.0

    @property
    def patcher(self) -> Any:
        return _load_model(self.recipe)

    @property
    def model_sampling(self) -> Any:
        return self.patcher.get_model_object("model_sampling")

    @cached_property
    def schedule(self) -> NoiseSchedule:
        flow = self.recipe.prediction == "flow"
        return NoiseSchedule.from_sigmas(self.model_sampling.sigmas, flow)

    def context(self, labels: Sequence[int]) -> Tensor:
        return self.recipe.context(torch.tensor(labels))

    def denoiser(self, labels: Sequence[int]) -> Denoiser:
        return Denoiser(self.patcher, self.context(labels), self.guidance)

    def prompts(self, labels: Sequence[int]) -> tuple[list[Any], list[Any]]:
        """The positive and the negative conditioning, as ComfyUI takes them."""
        context = self.context(labels)
        return [[context, {}]], [[torch.zeros_like(context), {}]]

    def noise(self, seeds: Sequence[int]) -> Tensor:
        *others, side, _ = self.recipe.shape
        shape = *others, int(side * self.size), int(side * self.size)
        generators = (torch.Generator().manual_seed(seed) for seed in seeds)
        return torch.stack([torch.randn(shape, generator=each) for each in generators])

    def originals(self, seeds: Sequence[int]) -> Tensor:
        """The latents that these seeds redraw. Here they are empty."""
        return 0 * self.noise(seeds)

    def start(self, seeds: Sequence[int], sigma: float | None = None) -> Tensor:
        """Each seed's noise, scaled as ComfyUI does for sigmas that begin at `sigma`."""
        sigma = self.schedule.sigma_max if sigma is None else sigma
        at_top = sigma >= self.schedule.sigma_max * (1 - 1e-5)
        return self.model_sampling.noise_scaling(
            torch.tensor(sigma), self.noise(seeds), self.originals(seeds), at_top
        )

    def decode(self, latents: Tensor) -> Tensor:
        """Images of shape (seeds, 3, height, width), from −1 to 1. A clip is a strip of frames."""
        images = latents
        if self.recipe.latent:
            images = frame_by_frame(_load_autoencoder().decoder, latents)
        if images.ndim == 5:
            images = images.transpose(2, 3).flatten(3)
        return images.nan_to_num().clamp(-1, 1).expand(-1, 3, -1, -1)

    @contextmanager
    def counting(self) -> Iterator[list[int]]:
        """The rows of each call that reaches the network's first layer. Their sum is the passes."""
        rows: list[int] = []
        layer = self.patcher.model.diffusion_model.enter
        with layer.register_forward_hook(lambda _, inputs, output: rows.append(len(output))):
            yield rows

    @torch.inference_mode()
    def render(self, sampler: Sampler, sigmas: Tensor, seeds: Sequence[int]) -> Tensor:
        latents = []
        for part in _batches(seeds, ROWS_AT_ONCE):
            model = self.denoiser([unfitted_class(seed) for seed in part])
            x = self.start(part, float(sigmas[0]))
            latents.append(sampler(model, x, sigmas.clone(), extra_args={}, disable=True))
        return self.decode(torch.cat(latents))

    @torch.inference_mode()
    def render_in_host(
        self, patcher: Any, sampler: Sampler, sigmas: Tensor, seeds: Sequence[int], batch: int
    ) -> Tensor:
        """As `render`, through the whole of ComfyUI's sampling, where `patcher`'s patches act."""
        host, latents = comfy(), []
        for part in _batches(seeds, batch):
            noise, prompts = self.noise(part), self.prompts([unfitted_class(s) for s in part])
            run = self.guidance, host.samplers.KSAMPLER(sampler), sigmas.clone(), *prompts
            originals = self.originals(part)
            latents.append(
                host.sample.sample_custom(patcher, noise, *run, originals, disable_pbar=True)
            )
        return self.decode(torch.cat(latents))


def _batches(seeds: Sequence[int], size: int) -> list[Sequence[int]]:
    return [seeds[first : first + size] for first in range(0, len(seeds), size)]
