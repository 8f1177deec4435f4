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
_FEW_STEPS, _FITTED_SEED = 6, 100
_COLUMNS, _TILE, _GAP, _MARGIN = 6, 96, 4, 300


@dataclass(frozen=True)
class Row:
    """Its error is the distance from the row at `aim`."""

    title: str
    steps: int
    sampler: str
    scheduler: str
    aim: int
    is_sped_up: bool = False


@dataclass(frozen=True)
class Tile:
    image: Image.Image
    calls: int


def rows_for(recipe: Recipe) -> list[Row]:
    usual = "simple" if recipe.prediction == "flow" else "normal"
    default, long = 0, 3
    return [
        Row("the default", 20, "euler", usual, long),
        Row("with Speed Up", 20, "euler", usual, default, is_sped_up=True),
        Row("with fewer steps", 10, "euler", usual, default),
        Row("a long run", 40, "dpmpp_2m", "beta", long),
        Row("calibrated", _FEW_STEPS, "calibrated", usual, long),
        Row("the free pair", _FEW_STEPS, "optimized_robust", "optimized_robust", long),
    ]


def render(server: ComfyServer, recipe: Recipe, row: Row, seed: int, label: int) -> Tile:
    """`calibrated` learns in its first render, on noises of its own, and reads the cache after."""
    # The checkpoint reads no prompt, and ComfyUI would load it again for each.
    label = FITTED_CLASS if recipe.published else label
    cfg = 1 if recipe.published or recipe.lesson else 3
    inputs = "model", "positive", "negative", "latent_image"
    links = {name: ["m", output] for output, name in enumerate(inputs)}
    links["model"] = ["s" if row.is_sped_up else "m", 0]
    settings = {"sampler_name": row.sampler, "scheduler": row.scheduler, "steps": row.steps}
    workflow = {
        "m": node("BenchmarkModel", name=recipe.name, label=label, batch=1),
        "s": node("OptimizedSigmasSpeedUp", model=["m", 0], speed="balanced"),
        "k": node("KSampler", seed=seed, cfg=cfg, denoise=1.0, **links, **settings),
        "d": node("VAEDecode", samples=["k", 0], vae=["m", 4]),
        "out": node("PreviewImage", images=["d", 0]),
    }
    job = server.queue(workflow)
    image = server.images(server.finish(job, seconds=3600)["out"])[0]
    if not row.is_sped_up:
        return Tile(image, row.steps)
    extra_data = server.request(f"/history/{job}")[job]["prompt"][3]
    (said,) = extra_data["optimized_sigmas_report"]["samplers"]
    tqdm.write(f"Speed Up, seed {seed}: {said['text']}")
    return Tile(image, said["calls"])


def sheet(rows: dict[Row, list[Tile]]) -> Image.Image:
    """The error is the mean RMS difference from the row's aim, with pixels from −1 to 1."""
    pitch = _TILE + _GAP
    pixels = np.array([[np.array(tile.image) for tile in tiles] for tiles in rows.values()])
    differences = pixels / 127.5 - pixels[[row.aim for row in rows]] / 127.5
    errors = np.sqrt(np.square(differences).mean(axis=(2, 3, 4))).mean(1)
    size = _MARGIN + pixels.shape[1] * pitch, _GAP + len(rows) * pitch
    picture = Image.new("RGB", size, "white")
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(18)
    for place, (row, tiles) in enumerate(rows.items()):
        top, aim = _GAP + place * pitch, list(rows)[row.aim]
        label = f"{row.title[0].upper()}{row.title[1:]}: {tiles[0].calls} calls"
        label += f"\n{errors[place]:.2f} from {aim.title}" * (aim != row)
        draw.multiline_text((10, top + _TILE // 2), label, "black", font, anchor="lm")
        for column, tile in enumerate(tiles):
            enlarged = tile.image.resize((_TILE, _TILE), Image.Resampling.NEAREST)
            picture.paste(enlarged, (_MARGIN + column * pitch, top))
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
    rows: dict[Row, list[Tile]] = {row: [] for row in rows_for(recipe)}
    with tempfile.TemporaryDirectory() as folder:
        server = ComfyServer(Path(folder))
        if recipe.published:  # large enough to use every core
            server.environment.clear()
        with server:
            calibrated = next(row for row in rows if row.sampler == "calibrated")
            render(server, recipe, calibrated, _FITTED_SEED, FITTED_CLASS)
            for seed, row in tqdm(list(product(range(_COLUMNS), rows)), unit="image"):
                rows[row].append(render(server, recipe, row, seed, unfitted_class(seed)))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    sheet(rows).save(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
