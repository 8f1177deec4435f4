"""Draws schedules on one picture, with Pillow alone."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..checks import Numbers, check_choice, check_sigmas
from ..noise.noise_schedule import LAMBDA_LIMIT, to_lambda

AXES = ("sigma", "lambda")
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#56b4e9", "#e69f00", "#009e73")
WIDTH, HEIGHT = 768, 512
BACKGROUND, _GRID, TEXT = "#1e1e1e", "#3a3a3a", "#dddddd"
# Pillow does not smooth lines, so the picture is drawn larger and scaled down.
_SCALE = 2
_LEFT, _RIGHT, _TOP, _BOTTOM = 84, WIDTH - 28, 96, HEIGHT - 66
# A node shows the picture at about two thirds of its size.
_FONT_SIZE = 21 * _SCALE
# Pillow's own font has little more than ASCII. It looks for these in the system's folders.
_SYSTEM_FONTS = (
    "DejaVuSans.ttf",
    "arial.ttf",
    "Arial Unicode.ttf",
    "msyh.ttc",
    "NotoSansCJK-Regular.ttc",
)

Font = ImageFont.ImageFont | ImageFont.FreeTypeFont


def plot_sigmas(
    schedules: Mapping[str, Numbers], axis: str = "sigma", flow: bool = False
) -> Image.Image:
    """One to three labelled schedules against the step. Points at infinite λ are left out."""
    check_choice("axis", axis, AXES)
    if not 1 <= len(schedules) <= len(COLOURS):
        raise ValueError(f"Got {len(schedules)} schedules to plot; give 1 to {len(COLOURS)}.")
    curves = {label: _points(label, sigmas, axis, flow) for label, sigmas in schedules.items()}
    everything = np.vstack([*curves.values(), [[0, 0]]])
    last_step = max(1, *(len(sigmas) - 1 for sigmas in schedules.values()))
    across = _ticks(0, last_step, least_spacing=1)
    up = _ticks(everything[:, 1].min(), everything[:, 1].max(), least_spacing=1e-6)

    image = Image.new("RGB", (WIDTH * _SCALE, HEIGHT * _SCALE), BACKGROUND)
    draw = ImageDraw.Draw(image)

    def place(step: float, value: float) -> tuple[float, float]:
        return (
            _SCALE * float(np.interp(step, across[[0, -1]], [_LEFT, _RIGHT])),
            _SCALE * float(np.interp(value, up[[0, -1]], [_BOTTOM, _TOP])),
        )

    def write(x: float, y: float, text: str, align: float, colour: str = TEXT) -> None:
        text, font = _legible(text)
        draw.text((x - align * draw.textlength(text, font), y - 13 * _SCALE), text, colour, font)

    for step in across:
        x, y = place(step, up[0])
        draw.line([(x, y), place(step, up[-1])], _GRID, _SCALE)
        write(x, y + 20 * _SCALE, f"{step:g}", 0.5)
    for value in up:
        x, y = place(0, value)
        draw.line([(x, y), place(across[-1], value)], _GRID, _SCALE)
        write(x - 10 * _SCALE, y, f"{value:g}", 1)
    write(_SCALE * (_LEFT + _RIGHT) / 2, _SCALE * (HEIGHT - 18), "step", 0.5)
    write(_SCALE * 12, _SCALE * (_TOP - 32), axis, 0)
    for row, ((label, points), colour) in enumerate(zip(curves.items(), COLOURS, strict=False)):
        line = [place(*point) for point in points]
        draw.line(line, colour, 2 * _SCALE, joint="curve")
        for x, y in line if last_step <= 60 else []:
            draw.ellipse([x - 4 * _SCALE, y - 4 * _SCALE, x + 4 * _SCALE, y + 4 * _SCALE], colour)
        legend = f"{' '.join(label.split())[:45]} ({max(len(schedules[label]) - 1, 0)} steps)"
        write(_SCALE * _RIGHT, _SCALE * (20 + 26 * row), legend, 1, colour)
    return image.reduce(_SCALE)


def _points(label: str, sigmas: Numbers, axis: str, flow: bool) -> np.ndarray:
    values = check_sigmas(label, sigmas, flow=flow and axis == "lambda")
    if axis == "sigma":
        return np.column_stack([np.arange(len(values)), values])
    lambdas = to_lambda(values, flow)
    return np.column_stack([np.arange(len(values)), lambdas])[np.abs(lambdas) < LAMBDA_LIMIT]


def _ticks(low: float, high: float, least_spacing: float) -> np.ndarray:
    """Round values that cover the range in at most about ten intervals."""
    rough = max((high - low) / 10, least_spacing)
    decade = 10.0 ** math.floor(math.log10(rough))
    spacing = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
    first = math.floor(low / spacing)
    return np.arange(first, max(math.ceil(high / spacing), first + 1) + 1) * spacing


def font_of(size: int) -> Font:
    try:
        return ImageFont.load_default(size)
    except TypeError:  # Pillow before 10.1 has one size
        return ImageFont.load_default()


def _legible(text: str) -> tuple[str, Font]:
    """Returns a font that has every letter. If there is none, ö becomes o, and others a ?."""
    if text.isascii():
        return text, font_of(_FONT_SIZE)
    for name in _SYSTEM_FONTS:
        with suppress(OSError):
            font = ImageFont.truetype(name, _FONT_SIZE)
            box = bytes(font.getmask("\uffff"))
            if all(bytes(font.getmask(letter)) != box for letter in text if not letter.isascii()):
                return text, font
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(letters).encode("ascii", "replace").decode(), font_of(_FONT_SIZE)
