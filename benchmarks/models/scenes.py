"""Scenes of two objects under a sky, drawn from a prompt of six words.

The prompt names the colours and shapes. The horizon, the waves on the ground, and each object's
place, size, turn and stripes are left to chance, so that one prompt has many images. In a
clip, the objects also travel and turn, and the waves roll.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

SIDE = 64
CLIP_SIDE, FRAMES = 32, 5
# Sky, ground, then the colour and shape of the left object and of the right one.
WORDS = 6
CHOICES = 6
VOCABULARY = WORDS * CHOICES
_BACKDROPS = torch.tensor(
    [[-2, 2, 7], [7, 3, -2], [-6, -6, -3], [5, 5, 5], [-4, 1, -4], [1, -2, -5]]
).div(10)
_PAINTS = torch.tensor(
    [[8, -7, -7], [-7, 6, -6], [-7, -5, 8], [8, 7, -7], [5, -6, 6], [8, 8, 8]]
).div(10)
# An outline's radius is 1 + depth·cos(lobes·angle): disc, oval, triangle, square, star, cross.
_LOBES = torch.tensor([0, 2, 3, 4, 5, 4])
_DEPTHS = torch.tensor([0, 0.3, 0.22, 0.1, 0.3, 0.35])


def random_prompts(count: int, generator: torch.Generator | None = None) -> Tensor:
    return torch.randint(CHOICES, (count, WORDS), generator=generator)


def tokens(prompts: Tensor) -> Tensor:
    """One-hot words, (prompts, WORDS, VOCABULARY)."""
    return functional.one_hot(prompts + CHOICES * torch.arange(WORDS), VOCABULARY).float()


def draw(prompts: Tensor, side: int = SIDE, frames: int = 1) -> Tensor:
    """One clip for each prompt, (prompts, 3, frames, side, side), from −1 to 1."""
    down, across = torch.meshgrid(*[torch.linspace(0, 1, side)] * 2, indexing="ij")
    time = ((torch.arange(frames) - (frames - 1) / 2) / frames)[:, None, None]

    def between(low: float, high: float, channels: int = 1) -> Tensor:
        return torch.empty(len(prompts), channels, 1, 1, 1).uniform_(low, high)

    def word(table: Tensor, index: int) -> Tensor:
        return table[prompts[:, index]].reshape(len(prompts), -1, 1, 1, 1)

    def inside(distance: Tensor) -> Tensor:
        return (distance * side + 0.5).clamp(0, 1)

    sky = word(_BACKDROPS, 0) + between(-0.15, 0.15, 3) + between(0, 0.6) * (down - 0.3)
    phase = between(0, math.tau) + between(-4, 4) * time
    waves = (between(-12, 12) * across + between(20, 45) * down + phase).sin()
    ground = word(_BACKDROPS, 1) + between(-0.25, 0.05, 3) + between(0, 0.2) * waves
    horizon = between(0.4, 0.7) + between(-0.2, 0.2) * across
    images = torch.lerp(sky, ground, inside(down - horizon))
    for colour, shape, middle in ((2, 3, 0.28), (4, 5, 0.72)):
        x = across - middle - between(-0.1, 0.1) - between(-0.3, 0.3) * time
        y = down - between(0.3, 0.7) - between(-0.6, 0.6) * time
        angle = torch.atan2(y, x) + between(-0.5, 0.5) + between(-1, 1) * time
        outline = between(0.14, 0.22) * (
            1 + word(_DEPTHS, shape) * (word(_LOBES, shape) * angle).cos()
        )
        stripes = between(0, 0.2) * (between(-40, 40) * x + between(-40, 40) * y).sin()
        paint = word(_PAINTS, colour) + between(-0.15, 0.15, 3) - y + stripes
        images = torch.lerp(images, paint, inside(outline - torch.hypot(x, y)))
    return images.clamp(-1, 1)
