"""Draws renders side by side, each above its difference from the one that they aim at."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image, ImageDraw

from .plot import BACKGROUND, TEXT, font_of

_TILE, _GAP, _LINE = 384, 12, 30
_HIGHEST_GAIN = 64


def comparison_sheet(
    images: Mapping[str, np.ndarray], aim: str, distances: Sequence[str]
) -> Image.Image:
    """`images` are RGB from 0 to 1, by caption. The last is the reference, and `aim` its name.

    `distances` has the caption of each other image's difference.
    """
    *others, reference = pictures = [np.nan_to_num(each).clip(0, 1) for each in images.values()]
    differences = [np.abs(image - reference) for image in others]
    # One gain for all, so that the darker picture is the closer one.
    largest = max(float(np.quantile(each, 0.995)) for each in differences)
    gain = 2 ** math.floor(-math.log2(max(largest, 1 / _HIGHEST_GAIN)))

    height = max(1, round(_TILE * reference.shape[0] / reference.shape[1]))
    lower = height + 2 * _LINE + 2 * _GAP
    sheet = Image.new("RGB", (_GAP + len(images) * (_TILE + _GAP), 2 * lower - _LINE), BACKGROUND)
    draw, font = ImageDraw.Draw(sheet), font_of(22)

    def place(column: int, top: int, caption: str, pixels: np.ndarray | None) -> None:
        left = _GAP + column * (_TILE + _GAP)
        for row, line in enumerate(caption.splitlines()):
            draw.text((left, top + row * _LINE), line, TEXT, font)
        if pixels is not None:
            tile = Image.fromarray((255 * pixels.clip(0, 1)).round().astype(np.uint8))
            sheet.paste(tile.resize((_TILE, height)), (left, top + (row + 1) * _LINE))

    for column, (caption, picture) in enumerate(zip(images, pictures, strict=True)):
        place(column, _GAP, caption, picture)
    for column, (caption, difference) in enumerate(zip(distances, differences, strict=True)):
        place(column, lower + _GAP, caption, gain * difference)
    legend = f"Each one's difference from\n{aim}, times {gain}.\nDarker is closer."
    place(len(others), lower + _GAP + _LINE, legend, None)
    return sheet
