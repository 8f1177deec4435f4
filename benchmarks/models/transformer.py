"""A diffusion transformer in which the prompt's words and the latent's patches attend jointly."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from .scenes import VOCABULARY

PATCH = 4
HEADS = 4


def _modulated(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    return torch.addcmul(shift, functional.layer_norm(x, x.shape[-1:]), 1 + scale)


def _positions(rows: int, columns: int, width: int) -> Tensor:
    places = torch.cartesian_prod(torch.arange(rows), torch.arange(columns))
    angles = (places[:, :, None] * torch.linspace(0.1, math.pi, width // 4)).flatten(1)
    return torch.cat([angles.sin(), angles.cos()], dim=1)


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.modulation = nn.Linear(width // 2, 4 * width)
        self.project = nn.Linear(width, 3 * width)
        self.merge = nn.Linear(width, width)
        self.widen = nn.Linear(width, 3 * width)
        self.narrow = nn.Linear(3 * width, width)
        for layer in (self.modulation, self.merge, self.narrow):
            nn.init.zeros_(layer.weight)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        modulation = self.modulation(embedding)[:, None].chunk(4, dim=2)
        projected = self.project(_modulated(x, *modulation[:2]))
        query, key, value = projected.unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query, key, value)
        x = x + self.merge(attended.transpose(1, 2).flatten(2))
        return x + self.narrow(functional.silu(self.widen(_modulated(x, *modulation[2:]))))


class Transformer(nn.Module):
    """Takes timesteps from 0 to 1,000 and `scenes.tokens`; zeros mean no prompt.

    With `frames` it takes a video's latent, (B, C, frames, H, W), and attends across all of it.
    """

    def __init__(self, channels: int, width: int, depth: int, frames: int = 0) -> None:
        super().__init__()
        self.frames = nn.Parameter(0.2 * torch.randn(frames, 1, width)) if frames else None
        self.time = nn.Linear(32, width)
        self.words = nn.Linear(VOCABULARY, width)
        self.mix = nn.Linear(width, width // 2)
        self.enter = nn.Linear(channels * PATCH**2, width)
        self.blocks = nn.ModuleList(Block(width) for _ in range(depth))
        self.leave = nn.Linear(width, channels * PATCH**2)
        self.gains = nn.Linear(width // 2, 2)
        nn.init.normal_(self.words.weight, std=0.3)
        nn.init.zeros_(self.leave.weight)

    @property
    def dtype(self) -> torch.dtype:
        return self.enter.weight.dtype

    def forward(self, x: Tensor, timesteps: Tensor, context: Tensor, **_: object) -> Tensor:
        angles = timesteps.float()[:, None] * torch.logspace(-3, -1, 16, device=x.device)
        words = self.words(context)
        embedding = self.time(torch.cat([angles.sin(), angles.cos()], dim=1)) + words.mean(dim=1)
        embedding = functional.silu(self.mix(functional.silu(embedding)))
        clip = x[:, None] if self.frames is None else x.transpose(1, 2)
        patches = functional.pixel_unshuffle(clip, PATCH)
        frames, _channels, rows, columns = patches.shape[1:]
        hidden = self.enter(patches.flatten(3).mT)
        hidden = hidden + 0.5 * _positions(rows, columns, hidden.shape[3]).to(hidden)
        if self.frames is not None:
            hidden = hidden + self.frames[:frames]
        hidden = torch.cat([hidden.flatten(1, 2), words], dim=1)
        for block in self.blocks:
            hidden = block(hidden, embedding)
        patches = self.leave(hidden[:, : frames * rows * columns])
        patches = patches.unflatten(1, (frames, rows, columns)).movedim(4, 2)
        gain, passthrough = self.gains(embedding)[:, :, None, None, None].chunk(2, dim=1)
        output = gain.exp() * functional.pixel_shuffle(patches, PATCH) + passthrough * clip
        return output.transpose(1, 2).reshape(x.shape)
