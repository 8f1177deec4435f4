"""Calibrates a public checkpoint in a real ComfyUI, and draws it beside the default."""

from __future__ import annotations

import argparse
import signal
import sys
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from tqdm import tqdm

from tools.checkpoint import DownloadError, download
from tools.comfy.server import ComfyServer, node
from tools.hosts import ROOT

from .models.zoo import PUBLISHED, RECIPES, Recipe

EMBEDDED = "cifar-eps"
_COLUMNS, _TILE, _GAP, _MARGIN = 6, 128, 4, 270


@dataclass(frozen=True)
class Row:
    title: str
    steps: int
    sampler: str
    scheduler: str


def rows_for(recipe: Recipe) -> list[Row]:
    usual = "simple" if recipe.prediction == "flow" else "normal"
    return [
        Row("A long run", 40, "dpmpp_2m", "beta"),
        Row("ComfyUI's default", 20, "euler", usual),
        Row("ComfyUI's default", 5, "euler", usual),
        Row("The free pair", 5, "optimized_robust", "optimized_robust"),
        Row("Calibrated", 5, "calibrated", usual),
    ]


def render(server: ComfyServer, recipe: Recipe, row: Row, seed: int) -> Image.Image:
    """`calibrated` learns in its first render, on noises of its own, and reads the cache after."""
    label, cfg = 0 if recipe.published else seed, 1 if recipe.published or recipe.lesson else 3
    inputs = "model", "positive", "negative", "latent_image"
    links = {name: ["m", output] for output, name in enumerate(inputs)}
    settings = {"sampler_name": row.sampler, "scheduler": row.scheduler, "steps": row.steps}
    workflow = {
        "m": node("BenchmarkModel", name=recipe.name, label=label, batch=1),
        "k": node("KSampler", seed=seed, cfg=cfg, denoise=1.0, **links, **settings),
        "d": node("VAEDecode", samples=["k", 0], vae=["m", 4]),
        "out": node("PreviewImage", images=["d", 0]),
    }
    return server.images(server.finish(server.queue(workflow), seconds=3600)["out"])[0]


def sheet(rows: dict[Row, list[Image.Image]]) -> Image.Image:
    """The error is the mean RMS difference from the first row, with pixels from −1 to 1."""
    pitch, pixels = _TILE + _GAP, np.array([list(map(np.array, each)) for each in rows.values()])
    errors = np.sqrt(np.square(pixels / 127.5 - pixels[0] / 127.5).mean(axis=(2, 3, 4))).mean(1)
    size = _MARGIN + pixels.shape[1] * pitch, _GAP + len(rows) * pitch
    picture = Image.new("RGB", size, "white")
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(18)
    for place, (row, images) in enumerate(rows.items()):
        top, names = _GAP + place * pitch, dict.fromkeys([row.sampler, row.scheduler])
        label = f"{row.title}, {row.steps} steps\n{', '.join(names)}"
        label += f"\nerror {errors[place]:.2f}" if place else ""
        draw.multiline_text((10, top + _TILE // 2), label, "black", font, anchor="lm")
        for column, image in enumerate(images):
            tile = image.resize((_TILE, _TILE), Image.Resampling.NEAREST)
            picture.paste(tile, (_MARGIN + column * pitch, top))
    return picture


def main() -> None:
    stills = [name for name, recipe in RECIPES.items() if recipe.data != "clips"]
    parser = argparse.ArgumentParser(prog="python tools/run.py demo", description=__doc__)
    parser.add_argument("--model", choices=stills, default=PUBLISHED.name)
    parser.add_argument("--output", type=Path, default=ROOT / "output" / "demo.png")
    arguments = parser.parse_args()
    recipe = RECIPES[arguments.model]
    if recipe.published:
        try:
            download()
        except DownloadError as error:
            sys.exit(
                f"{error}\nFor a model that needs no download: {parser.prog} --model {EMBEDDED}"
            )
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the server is stopped too
    print("Starting ComfyUI. Rendering takes a few minutes on a CPU.", flush=True)
    rows: dict[Row, list[Image.Image]] = {row: [] for row in rows_for(recipe)}
    with tempfile.TemporaryDirectory() as folder:
        server = ComfyServer(Path(folder))
        if recipe.published:  # large enough to use every core
            server.environment.clear()
        with server:
            for seed, row in tqdm(list(product(range(_COLUMNS), rows)), unit="image"):
                rows[row].append(render(server, recipe, row, seed))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    sheet(rows).save(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
