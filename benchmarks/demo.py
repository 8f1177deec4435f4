"""Speeds up and calibrates a public checkpoint in a real ComfyUI, and draws the comparison."""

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

from .models.subject import FITTED_CLASS, unfitted_class
from .models.zoo import PUBLISHED, RECIPES, Recipe

EMBEDDED = "cifar-eps"
_CALLS, _LEARNT_SEEDS = 6, (100, 110)
_COLUMNS, _TILE, _GAP, _MARGIN = 6, 96, 4, 300


@dataclass(frozen=True)
class Row:
    """Its error is the distance from the row at `aim`. With `calls`, Speed Up acts."""

    title: str
    steps: int
    sampler: str
    scheduler: str
    aim: int
    calls: int = 0


def rows_for(recipe: Recipe) -> list[Row]:
    usual = "simple" if recipe.prediction == "flow" else "normal"
    default, long = 0, 3
    return [
        Row("the default", 20, "euler", usual, long),
        Row("with Speed Up", 20, "euler", usual, default, _CALLS),
        Row("with fewer steps", _CALLS, "euler", usual, default),
        Row("a long run", 40, "dpmpp_2m", "beta", long),
        Row("calibrated", _CALLS, "calibrated", usual, long),
        Row("the free pair", _CALLS, "optimized_robust", "optimized_robust", long),
    ]


def render(server: ComfyServer, recipe: Recipe, row: Row, seed: int, label: int) -> Image.Image:
    """`calibrated` learns in its first render, on noises of its own, and reads the cache after."""
    # The checkpoint reads no prompt, and ComfyUI would load it again for each.
    label = FITTED_CLASS if recipe.published else label
    cfg = 1 if recipe.published or recipe.lesson else 3
    inputs = "model", "positive", "negative", "latent_image"
    links = {name: ["m", output] for output, name in enumerate(inputs)}
    links["model"] = ["s" if row.calls else "m", 0]
    settings = {"sampler_name": row.sampler, "scheduler": row.scheduler, "steps": row.steps}
    workflow = {
        "m": node("BenchmarkModel", name=recipe.name, label=label, batch=1),
        "s": node("OptimizedSigmasSpeedUp", model=["m", 0], speed="fast", calls=row.calls),
        "k": node("KSampler", seed=seed, cfg=cfg, denoise=1.0, **links, **settings),
        "d": node("VAEDecode", samples=["k", 0], vae=["m", 4]),
        "out": node("PreviewImage", images=["d", 0]),
    }
    return server.images(server.finish(server.queue(workflow), seconds=3600)["out"])[0]


def sheet(rows: dict[Row, list[Image.Image]]) -> Image.Image:
    """The error is the mean RMS difference from the row's aim, with pixels from −1 to 1."""
    pitch, pixels = _TILE + _GAP, np.array([list(map(np.array, each)) for each in rows.values()])
    differences = pixels / 127.5 - pixels[[row.aim for row in rows]] / 127.5
    errors = np.sqrt(np.square(differences).mean(axis=(2, 3, 4))).mean(1)
    size = _MARGIN + pixels.shape[1] * pitch, _GAP + len(rows) * pitch
    picture = Image.new("RGB", size, "white")
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(18)
    for place, (row, images) in enumerate(rows.items()):
        top, aim = _GAP + place * pitch, list(rows)[row.aim]
        label = f"{row.title[0].upper()}{row.title[1:]}: {row.calls or row.steps} calls"
        label += f"\n{errors[place]:.2f} from {aim.title}" * (aim != row)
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
        learners = [row for row in rows if row.calls or row.sampler == "calibrated"]
        with server:
            for seed, row in product(_LEARNT_SEEDS, learners):
                render(server, recipe, row, seed, FITTED_CLASS)
            for seed, row in tqdm(list(product(range(_COLUMNS), rows)), unit="image"):
                rows[row].append(render(server, recipe, row, seed, unfitted_class(seed)))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    sheet(rows).save(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
