"""A job is one image from ComfyUI's KSampler, which is scored against its own ordinary render."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from tools.comfy.in_process import comfy

from ..judges.metrics import Features, score
from ..judges.scorebook import SCORES, Scorebook
from ..models.subject import Subject
from ..models.zoo import Recipe
from .patches import PATCHES


@dataclass(frozen=True, kw_only=True)
class Result:
    """`calls` reached the network. `off` is the real "% off" as a share, and `stated` ours."""

    calls: float
    paired: float
    perceptual: float
    off: float
    stated: float | None = None
    has_warned: bool = False


@dataclass(frozen=True, kw_only=True)
class Job:
    """`size` scales each side, `mask` is the share that is redrawn, and `patch` is in `PATCHES`.

    With a mask, or below `denoise` 1, the job starts from another seed's image of its prompt.
    """

    recipe: Recipe
    prompt: int
    seed: int
    cfg: float
    pair: str
    steps: int = 20
    size: float = 1.0
    denoise: float = 1.0
    mask: float = 0.0
    patch: str = ""

    @property
    def subject(self) -> Subject:
        return Subject(self.recipe, self.cfg, self.size)

    @property
    def model(self) -> Any:
        """The user's model, with their patch."""
        return PATCHES[self.patch](self.subject.patcher) if self.patch else self.subject.patcher

    @torch.inference_mode()
    def render(self, model: Any) -> Tensor:
        """Returns the latent, of shape (1, channels, height, width)."""
        noise = self.subject.noise([self.seed])
        settings = self.steps, self.cfg, *self.pair.split("/")
        inputs = *self.subject.prompts([self.prompt]), self._start, self.denoise
        mask = None
        if self.mask:
            mask, side = torch.zeros(1, *noise.shape[2:]), round(noise.shape[-1] * self.mask**0.5)
            mask[:, :side, :side] = 1
        return comfy().sample.sample(
            model, noise, *settings, *inputs, noise_mask=mask, disable_pbar=True, seed=self.seed
        )

    def measure(
        self, name: str, render: Callable[[], Tensor], said: Callable[[], dict[str, Any]] = dict
    ) -> Result:
        """Scores what `render` returns, once for each `name`. `said` gives more of its fields."""

        @torch.inference_mode()
        def work() -> dict[str, Any]:
            subject, ordinary = self.subject, self._ordinary
            with subject.counting() as rows:
                latent = render()
            target = Features.of(subject.decode(ordinary))
            paired, perceptual, _ = score(subject.decode(latent), target, resamples=0).values
            calls = sum(rows) / (1 if self.cfg == 1 else 2)
            errors = {"paired": paired, "perceptual": perceptual, "off": off(latent, ordinary)}
            return {"calls": calls, **errors, **said()}

        return Result(**_book(self.recipe).remember(f"{self._name}: {name}", work))

    @property
    def _name(self) -> str:
        values = (value for name, value in vars(self).items() if name != "recipe")
        return " ".join(map(str, values)).replace("/", " ").replace(".", "_")

    @property
    def _ordinary(self) -> Tensor:
        return _book(self.recipe).remember_images(self._name, lambda: self.render(self.model))

    @property
    def _start(self) -> Tensor:
        if self.denoise == 1 and not self.mask:
            return 0 * self.subject.noise([0])
        return replace(self, seed=self.seed + 10**6, denoise=1.0, mask=0.0)._ordinary


def off(latent: Tensor, ordinary: Tensor) -> float:
    """Returns the RMS distance from the ordinary latent, as a share of that latent's RMS."""
    return float((latent - ordinary).norm() / ordinary.norm())


@cache
def _book(recipe: Recipe) -> Scorebook:
    return Scorebook(recipe, SCORES / "speed-up" / "jobs", range(0))
