"""Sharp images in flat colours, drawn from a class that names every colour in them.

Only the places, sizes and turns are left to chance. Guidance therefore has much to push on, and a
small error early in a run moves an edge.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .networks import CLASSES

SIDE = 32
_DOWN, _ACROSS = torch.meshgrid(*[torch.linspace(0, 1, SIDE)] * 2, indexing="ij")


def _between(low: float, high: float, count: int) -> Tensor:
    return torch.empty(count, 1, 1, 1).uniform_(low, high)


def _inside(distance: Tensor) -> Tensor:
    return (distance * SIDE + 0.5).clamp(0, 1)


def _colours(labels: Tensor, count: int, seed: int) -> Tensor:
    """Returns each label's own colours, as (count, labels, 3, 1, 1). No two of them are alike."""
    generator = torch.Generator().manual_seed(seed)
    corners = torch.cartesian_prod(*[torch.tensor([-0.65, 0.65])] * 3)
    order = torch.rand(CLASSES, len(corners), generator=generator).argsort()[:, :count]
    palettes = corners[order] + 0.4 * (torch.rand(CLASSES, count, 3, generator=generator) - 0.5)
    return palettes[labels].transpose(0, 1)[..., None, None]


def _polygon(corners: Tensor, smallest: float, largest: float) -> Tensor:
    """Returns how far each pixel lies inside a regular polygon with so many corners."""
    count, sector = len(corners), math.tau / corners.reshape(-1, 1, 1, 1)
    x, y = _ACROSS - _between(0.2, 0.8, count), _DOWN - _between(0.2, 0.8, count)
    angle = (torch.atan2(y, x) + _between(0, math.tau, count)) % sector - sector / 2
    return _between(smallest, largest, count) - torch.hypot(x, y) * angle.cos()


def draw_polygons(labels: Tensor) -> Tensor:
    """Returns three overlapping polygons on a plain ground, (labels, 3, SIDE, SIDE)."""
    images, *paints = _colours(labels, 4, seed=0)
    for number, paint in enumerate(paints):
        shape = _polygon(3 + (labels + number) % 4, 0.16 - 0.03 * number, 0.26 - 0.05 * number)
        images = torch.lerp(images, paint, _inside(shape))
    return images


def draw_cartoons(labels: Tensor) -> Tensor:
    """Returns two shapes with dark outlines in front of a stripe, (labels, 3, SIDE, SIDE)."""
    count, (images, stripe, *paints) = len(labels), _colours(labels, 4, seed=1)
    turn = _between(0, math.pi, count)
    across = (_ACROSS - 0.5) * turn.cos() + (_DOWN - 0.5) * turn.sin() + _between(-0.3, 0.3, count)
    images = torch.lerp(images, stripe, _inside(_between(0.06, 0.14, count) - across.abs()))
    for number, paint in enumerate(paints):
        shape = _polygon(torch.tensor([4, 40, 3])[(labels + number) % 3], 0.12, 0.22)
        images = torch.lerp(images, torch.tensor(-0.95), _inside(shape + 1.3 / SIDE))
        images = torch.lerp(images, paint, _inside(shape))
    return images


DRAWN = {"polygons": draw_polygons, "cartoons": draw_cartoons}
