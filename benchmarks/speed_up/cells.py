"""A cell is a user's workflow. Whatever runs on it is scored against its own ordinary render."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tools.comfy.in_process import comfy

from ..judges.metrics import Features, score
from ..judges.scorebook import SCORES, Scorebook
from ..models.subject import Sampler, Subject
from ..models.zoo import Recipe
from ..peers.stock import stock_method

# One for each prompt but the first.
SEEDS = range(1000, 1009)
# A multiple of the prompts, so that an original has the prompt of the seed that redraws it.
_TO_THE_ORIGINALS = 10**5 * len(SEEDS)
NOISY = ("euler_ancestral", "dpmpp_2m_sde", "er_sde")
# The latents of these seeds.
Render = Callable[[Sequence[int]], Tensor]


@dataclass(frozen=True, kw_only=True)
class Point:
    """Means over the images. `calls` are those that reached the network."""

    calls: float
    paired: float
    perceptual: float
    psnr: float

    @property
    def error(self) -> float:
        """Both measures in one. The perceptual one is a square."""
        return self.paired * self.perceptual**0.5


class _Undecoded(Subject):
    def decode(self, latents: Tensor) -> Tensor:
        return latents


@dataclass(frozen=True, kw_only=True)
class _Redrawing(_Undecoded):
    drawn_by: Cell

    def originals(self, seeds: Sequence[int]) -> Tensor:
        cell = self.drawn_by
        return cell.ordinary[[(seed - cell.seeds.start) % len(cell.seeds) for seed in seeds]]


@dataclass(frozen=True)
class Cell:
    """Below `denoise` 1, each seed redraws another seed's image of its prompt."""

    recipe: Recipe
    cfg: float
    pair: str
    seeds: range = SEEDS
    denoise: float = 1.0

    @property
    def steps(self) -> int:
        return self.recipe.distilled_steps or 20

    @property
    def name(self) -> str:
        shift = f", shift {self.recipe.shift:g}" * (self.recipe.prediction == "flow")
        return f"{self.recipe.name}{shift}, cfg {self.cfg:g}, {self.pair}{self._redraw}"

    @cached_property
    def subject(self) -> Subject:
        """Its renders are latents."""
        if self.denoise == 1:
            return _Undecoded(self.recipe, self.cfg)
        first = self.seeds.start + _TO_THE_ORIGINALS
        others = replace(self, seeds=range(first, first + len(SEEDS)), denoise=1.0)
        return _Redrawing(self.recipe, self.cfg, drawn_by=others)

    def method(
        self, seeds: Sequence[int], pair: str | None = None, steps: int | None = None
    ) -> tuple[Sampler, Tensor]:
        """A seed's added noise is the same in any batch, as if it had been rendered alone."""
        pair = pair or self.pair
        usual, sigmas = stock_method(self.subject, pair, steps or self.steps, self.denoise)
        if not pair.startswith(NOISY):
            return usual, sigmas

        @functools.wraps(usual)
        def sampler(model: Any, x: Tensor, *arguments: Any, **named: Any) -> Tensor:
            ends = float(sigmas[-2]), float(sigmas[0])
            rows = [_noise_sampler(pair, x[:1].shape, ends, seed) for seed in seeds]
            named["noise_sampler"] = lambda *step: torch.cat([row(*step) for row in rows])
            return usual(model, x, *arguments, **named)

        return sampler, sigmas

    @cached_property
    def ordinary(self) -> Tensor:
        return self.remember_latents(
            "ordinary", lambda: self.subject.render(*self.method(self.seeds), self.seeds)
        )

    def remember_latents(self, name: str, work: Callable[[], Tensor]) -> Tensor:
        return self._book.remember_images(f"{self._key} {name}".replace("/", " "), work)

    def remember(self, name: str, work: Callable[[], Any]) -> Any:
        return self._book.remember(f"{self._key}: {name}", work)

    def point(self, name: str, render: Render, seeds: int | None = None) -> Point:
        used = self.seeds[:seeds]
        return point_from(self.remember(f"{name}, {len(used)}", lambda: self.measure(render, used)))

    @torch.inference_mode()
    def measure(self, render: Render, seeds: Sequence[int]) -> tuple[float, ...]:
        """A `Point`'s values."""
        # First, so that the calls of the ordinary render and the originals are not counted.
        features = self._features
        with self.subject.counting() as rows:
            images = Subject.decode(self.subject, render(seeds))
        paired, perceptual, _ = score(images, features, resamples=0).values
        squares = (images - features.images[: len(seeds)]).square().mean(dim=(1, 2, 3))
        # Images span −1 to 1. Past 80 dB, one that is equal would outweigh all the others.
        psnr = float((10 * torch.log10(4 / squares)).clamp(max=80).mean())
        calls = sum(rows) / len(seeds) / (1 if self.cfg == 1 else 2)
        return astuple(Point(calls=calls, paired=paired, perceptual=perceptual, psnr=psnr))

    @cached_property
    def _features(self) -> Features:
        return Features.of(Subject.decode(self.subject, self.ordinary))

    @cached_property
    def _book(self) -> Scorebook:
        return Scorebook(self.recipe, SCORES / "speed-up", self.seeds)

    @property
    def _key(self) -> str:
        return f"cfg {self.cfg:g} {self.pair}{self._redraw}"

    @property
    def _redraw(self) -> str:
        return f", denoise {self.denoise:g}" if self.denoise < 1 else ""


def point_from(values: Sequence[float]) -> Point:
    calls, paired, perceptual, psnr = values
    return Point(calls=calls, paired=paired, perceptual=perceptual, psnr=psnr)


def _noise_sampler(pair: str, shape: torch.Size, ends: tuple[float, float], seed: int) -> Any:
    if pair.startswith("dpmpp_2m_sde"):
        return _brownian_tree(shape, ends, seed)
    # Clear of the start's own seed.
    return comfy().k_diffusion.sampling.default_noise_sampler(torch.empty(shape), seed + 10**6)


@functools.lru_cache(64)
def _brownian_tree(shape: torch.Size, ends: tuple[float, float], seed: int) -> Any:
    tree = comfy().k_diffusion.sampling.BrownianTreeNoiseSampler
    noise = tree(torch.empty(shape), *ends, seed=seed, cpu=True)
    remembered = functools.cache(lambda *step: noise(*step))
    return lambda *step: remembered(*map(float, step))
