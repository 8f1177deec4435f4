"""The models: those that the docs report on, and those that constants are tuned on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from tools import checkpoint

from . import scenes
from .networks import CLASSES, Autoencoder, UNet
from .published import PublishedUNet
from .transformer import Transformer

WEIGHTS = Path(__file__).parent / "weights"
Network = TypeVar("Network", bound=nn.Module)


@dataclass(frozen=True)
class Lesson:
    """A student starts as `teacher`, and regresses on `paths` of its runs under `guidance`.

    With `steps`, it learns to follow them in that many Euler steps of the `simple` scheduler.
    """

    teacher: str
    paths: int
    guidance: float = 1.0
    steps: int | None = None


@dataclass(frozen=True)
class Recipe:
    """`eps` is on SD1.5's noise schedule, and `v` on that one rescaled to zero terminal SNR."""

    name: str
    data: Literal["cifar", "fashion", "scenes", "clips", "polygons", "cartoons"]
    prediction: Literal["eps", "v", "flow"]
    widths: tuple[int, ...]
    updates: int
    latent: bool = False
    shift: float = 1.0
    lesson: Lesson | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        side = {"scenes": scenes.SIDE, "clips": scenes.CLIP_SIDE}.get(self.data, 32)
        frames = (scenes.FRAMES,) if self.data == "clips" else ()
        if self.latent:
            return (4, *frames, side // 2, side // 2)
        return (1 if self.data == "fashion" else 3, side, side)

    @property
    def published(self) -> bool:
        """The downloaded checkpoint, which has linear betas in place of SD1.5's."""
        return self.name == checkpoint.NAME

    @property
    def distilled_steps(self) -> int | None:
        return self.lesson.steps if self.lesson else None

    @property
    def ideal(self) -> Recipe:
        """Whose long run the images should match. A step-distilled model has no useful one."""
        return RECIPES[self.lesson.teacher] if self.lesson and self.lesson.steps else self

    @property
    def worded(self) -> bool:
        return self.data in ("scenes", "clips")

    def untrained(self) -> UNet | Transformer:
        if self.worded:
            frames = scenes.FRAMES if self.data == "clips" else 0
            return Transformer(self.shape[0], self.widths[0], len(self.widths), frames)
        return UNet(self.shape[0], 1 if self.latent else 2, self.widths)

    def context(self, labels: Tensor) -> Tensor:
        """The conditioning of each label: a class, or one of as many fixed prompts."""
        if self.worded:
            prompts = scenes.random_prompts(CLASSES, torch.Generator().manual_seed(0))
            return scenes.tokens(prompts[labels])
        return nn.functional.one_hot(labels, CLASSES).float()[:, None]

    def student(self, name: str, updates: int, **lesson: Any) -> Recipe:
        return replace(self, name=name, updates=updates, lesson=Lesson(self.name, **lesson))


_FLOW = Recipe("cifar-latent-flow", "cifar", "flow", (48, 80, 96), 10000, latent=True, shift=3.0)
_TUNING_FLOW = Recipe("tuning-flow", "fashion", "flow", (32, 48, 64), 6000)
SCENES = Recipe("scenes-transformer", "scenes", "flow", (128,) * 5, 3000, latent=True, shift=3.0)
GUIDANCE_DISTILLED = _FLOW.student("flow-guidance-distilled", 500, paths=512, guidance=3.0)
STEP_DISTILLED = GUIDANCE_DISTILLED.student("flow-8-steps", 600, paths=768, steps=8)
VIDEO = Recipe("video-flow", "clips", "flow", (128,) * 5, 1800, latent=True, shift=5.0)
CARTOONS = Recipe("cartoons-eps", "cartoons", "eps", (48, 64, 64), 6000)
PUBLISHED = Recipe(checkpoint.NAME, "cifar", "eps", (), 0)
REPORTED = (
    Recipe("cifar-eps", "cifar", "eps", (48, 80, 96), 11000),
    _FLOW,
    Recipe("fashion-v", "fashion", "v", (32, 64, 96), 9000),
    *(SCENES, GUIDANCE_DISTILLED, STEP_DISTILLED, VIDEO, CARTOONS, PUBLISHED),
)
TUNING = (
    Recipe("tuning-eps", "cifar", "eps", (32, 48, 64), 6000, latent=True),
    _TUNING_FLOW,
    Recipe("tuning-v", "cifar", "v", (32, 48, 64), 6000),
)
TUNING_DISTILLED = _TUNING_FLOW.student("tuning-flow-8-steps", 450, paths=640, steps=8)
TUNING_SHARP = Recipe("tuning-sharp", "polygons", "flow", (48, 64, 64), 6000, shift=3.0)
RECIPES = {each.name: each for each in (*REPORTED, *TUNING, TUNING_DISTILLED, TUNING_SHARP)}


def _restore(network: Network, name: str) -> Network:
    network.load_state_dict(load_file(WEIGHTS / f"{name}.safetensors"))
    return network.eval().requires_grad_(False)


def load_unet(recipe: Recipe) -> UNet | Transformer | PublishedUNet:
    if recipe.published:
        return PublishedUNet().eval().requires_grad_(False)
    return _restore(recipe.untrained(), recipe.name)


def load_autoencoder() -> Autoencoder:
    return _restore(Autoencoder(), "autoencoder")
