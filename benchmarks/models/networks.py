"""The benchmark's networks: a class-conditional UNet and an autoencoder."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

CLASSES = 10
EMBEDDING = 96


class ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first_norm = nn.GroupNorm(8, inputs)
        self.first = nn.Conv2d(inputs, outputs, 3, padding=1)
        self.modulation = nn.Linear(EMBEDDING, 2 * outputs)
        self.second_norm = nn.GroupNorm(8, outputs)
        self.second = nn.Conv2d(outputs, outputs, 3, padding=1)
        self.skip = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        scale, shift = self.modulation(embedding)[:, :, None, None].chunk(2, dim=1)
        hidden = self.first(functional.silu(self.first_norm(x)))
        hidden = torch.addcmul(shift, self.second_norm(hidden), 1 + scale)
        return self.skip(x) + self.second(functional.silu(hidden))


class UNet(nn.Module):
    """Takes timesteps from 0 to 1,000 and one-hot classes (B, 1, 10); zeros mean no class."""

    def __init__(self, channels: int, patch: int, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.patch = patch
        self.time = nn.Linear(32, EMBEDDING)
        self.label = nn.Linear(CLASSES, EMBEDDING, bias=False)
        self.mix = nn.Linear(EMBEDDING, EMBEDDING)
        self.enter = nn.Conv2d(channels * patch**2, widths[0], 3, padding=1)
        pairs = list(itertools.pairwise(widths))
        self.down = nn.ModuleList(ResidualBlock(fine, fine) for fine, _ in pairs)
        self.shrink = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairs)
        self.middle = nn.ModuleList(ResidualBlock(widths[-1], widths[-1]) for _ in range(2))
        self.grow = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairs[::-1])
        self.up = nn.ModuleList(ResidualBlock(2 * fine, fine) for fine, _ in pairs[::-1])
        self.leave = nn.Conv2d(widths[0], channels * patch**2, 3, padding=1)
        self.passthrough = nn.Linear(EMBEDDING, 1)
        nn.init.zeros_(self.leave.weight)

    @property
    def dtype(self) -> torch.dtype:
        return self.enter.weight.dtype

    def forward(self, x: Tensor, timesteps: Tensor, context: Tensor, **_: object) -> Tensor:
        angles = timesteps.float()[:, None] * torch.logspace(-3, -1, 16, device=x.device)
        embedding = self.time(torch.cat([angles.sin(), angles.cos()], dim=1))
        embedding = functional.silu(embedding + self.label(context[:, 0]))
        embedding = functional.silu(self.mix(embedding))
        patches = functional.pixel_unshuffle(x, self.patch)
        hidden = self.enter(patches.contiguous(memory_format=torch.channels_last))
        skips = []
        for block, shrink in zip(self.down, self.shrink, strict=True):
            skips.append(block(hidden, embedding))
            hidden = shrink(skips[-1])
        for block in self.middle:
            hidden = block(hidden, embedding)
        for block, grow in zip(self.up, self.grow, strict=True):
            skip = skips.pop()
            hidden = functional.interpolate(grow(hidden), size=skip.shape[2:])
            hidden = block(torch.cat([hidden, skip], dim=1), embedding)
        output = functional.pixel_shuffle(self.leave(hidden), self.patch).contiguous()
        return output + self.passthrough(embedding)[:, :, None, None] * x


class Autoencoder(nn.Module):
    """Maps 3x32x32 images in [-1, 1] to 4x16x16 latents of unit variance, and back."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.encoder = nn.Sequential(
            nn.Conv2d(3, width, 4, 2, 1),
            nn.SiLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(width, 4, 3, padding=1),
            nn.BatchNorm2d(4, affine=False),
        )
        self.decoder = nn.Sequential(
            nn.Conv2d(4, width, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(width, 12, 3, padding=1),
            nn.PixelShuffle(2),
        )


def frame_by_frame(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Applies a function of images to (B, C, H, W), or to each frame of (B, C, frames, H, W)."""
    if x.ndim == 4:
        return function(x)
    return function(x.transpose(1, 2).flatten(0, 1)).unflatten(0, (len(x), -1)).transpose(1, 2)
