"""Speed Up's pictures: its error beside its peers', and the sheet of its worst images."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from tools.hosts import ROOT

from ..judges.metrics import Features, distances
from ..models.subject import Subject
from .cells import Cell
from .ours import on_cell
from .peers import PEERS, curve
from .settings import CHARTED, CHARTED_CALLS, ROWS, SPEEDS

FOLDER = ROOT / "docs" / "images"
_COLOURS = ("#009e73", "#555555", "#e69f00", "#d55e00", "#0072b2", "#cc79a7", "#56b4e9")
_TILE, _GAP, _LINE = 96, 12, 15


def draw_curves() -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    for panel, cell in zip(figure.subplots(2, 3, sharey=True).flat, CHARTED, strict=True):
        curves = {"Speed Up": [on_cell(cell, calls=calls).point for calls in CHARTED_CALLS]}
        curves |= {peer: curve(cell, peer, CHARTED_CALLS) for peer in PEERS}
        for (name, points), colour in zip(curves.items(), _COLOURS, strict=True):
            style = {"color": colour, "lw": 1.2 if name in PEERS else 2.4, "ms": 3, "label": name}
            panel.plot(*np.transpose([(each.calls, each.psnr) for each in points]), "o-", **style)
        panel.set_title(cell.name.replace(", cfg", "\ncfg"), size=10)
        panel.set(xticks=CHARTED_CALLS, xlim=(3.5, 14.5), ylim=(5, 70))
        panel.grid(alpha=0.25)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    figure.supxlabel("model calls, of 20")
    figure.supylabel("PSNR against the render that makes every call, in dB")
    figure.savefig(FOLDER / "speed-up.png", dpi=85)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pair:
    ordinary: Tensor
    sped_up: Tensor
    paired: float
    perceptual: float
    caption: str


def _pairs(cell: Cell, speed: str) -> list[_Pair]:
    scored = on_cell(cell, speed)
    ordinary, ours = (Subject.decode(cell.subject, x) for x in (cell.ordinary, scored.latents))
    paired, perceptual = distances(Features.of(ours), Features.of(ordinary))
    workflow = f"{cell.recipe.name}, cfg {cell.cfg:g}\n{cell.pair.partition('/')[0]}"
    return [
        _Pair(
            ordinary=ordinary[n],
            sped_up=ours[n],
            paired=float(paired[n]),
            perceptual=float(perceptual[n]),
            caption=f"{workflow}, {scored.calls[n]} of {cell.steps} calls\n"
            f"{scored.real[n]:.0%} off, stated {scored.stated[n] or 0:.0%}",
        )
        for n in range(len(ours))
    ]


def _worst(cells: Sequence[Cell], speed: str) -> tuple[_Pair, _Pair]:
    """Returns the furthest image by paired error, and of the rest, that by perceptual error."""
    pairs = [pair for cell in cells for pair in _pairs(cell, speed)]
    pairs.remove(first := max(pairs, key=lambda pair: pair.paired))
    return first, max(pairs, key=lambda pair: pair.perceptual)


def _summary(cells: Sequence[Cell], speed: str) -> str:
    found = [on_cell(cell, speed) for cell in cells]
    share = sum(each.point.calls for each in found) / sum(cell.steps for cell in cells)
    real = np.concatenate([each.real for each in found])
    return (
        f"{len(real)} images, {share:.0%} of the calls, "
        f"median {np.median(real):.1%} off, at most {real.max():.0%}"
    )


def _tile(image: Tensor) -> Image.Image:
    """A clip shows its first frame."""
    pixels = (127.5 * (image[..., : image.shape[1]] + 1)).round().byte().permute(1, 2, 0).numpy()
    return Image.fromarray(pixels).resize((_TILE, _TILE), Image.Resampling.NEAREST)


def draw_worst_images() -> None:
    width, height = 2 * _TILE + _GAP, _TILE + 7 * _LINE
    sheet = Image.new("RGB", (_GAP + 2 * len(SPEEDS) * width, len(ROWS) * height), "white")
    draw, (large, small) = ImageDraw.Draw(sheet), map(ImageFont.load_default, (16, 12))
    for row, (name, cells) in enumerate(ROWS.items()):
        for column, speed in enumerate(SPEEDS):
            left, top = _GAP + 2 * column * width, row * height + 3 * _LINE
            draw.text((left, top - 4 - _LINE), f"{name}: {speed}", "black", large, anchor="ld")
            draw.text((left, top - 3), _summary(cells, speed), "black", small, anchor="ld")
            for x, pair in zip((left, left + width), _worst(cells, speed), strict=True):
                sheet.paste(_tile(pair.ordinary), (x, top))
                sheet.paste(_tile(pair.sped_up), (x + _TILE + 1, top))
                draw.multiline_text((x, top + _TILE + 2), pair.caption, "black", small, spacing=2)
    sheet.save(FOLDER / "speed-up-worst.png", optimize=True)
