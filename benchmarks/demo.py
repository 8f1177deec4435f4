"""Speeds up and calibrates a public checkpoint in a real ComfyUI, and draws the comparison.

A sharp, guided model is sped up with the same max_error, for which it needs more calls.
"""

from __future__ import annotations

import argparse
import signal
import sys
import tempfile
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont
from safetensors.torch import load_file
from torch import Tensor
from tqdm import tqdm

from tools.checkpoint import DownloadError, download
from tools.comfy.server import ComfyServer, node
from tools.hosts import ROOT

from .models.subject import FITTED_CLASS, unfitted_class
from .models.zoo import CARTOONS, PUBLISHED, RECIPES, Recipe
from .speed_up.jobs import off

EMBEDDED = "cifar-eps"
MAX_ERROR = 0.05
_FEW_STEPS, _FITTED_SEED = 6, 100
_COLUMNS, _TILE, _GAP, _LINE, _MARGIN = 6, 112, 4, 20, 270


@dataclass(frozen=True, kw_only=True)
class Row:
    """Its images are held against those of the row `aim`."""

    title: str
    recipe: Recipe
    cfg: float
    scheduler: str
    sampler: str = "euler"
    steps: int = 20
    max_error: float = 0.0
    aim: Row | None = None


@dataclass(frozen=True)
class Tile:
    image: Image.Image
    latent: Tensor
    calls: int


def _speed_up_rows(recipe: Recipe, cfg: float) -> list[Row]:
    usual = "simple" if recipe.prediction == "flow" else "normal"
    title = f"{recipe.name}, cfg {cfg:g}:\nthe ordinary render"
    ordinary = Row(title=title, recipe=recipe, cfg=cfg, scheduler=usual)
    return [
        ordinary,
        replace(
            ordinary, title=f"Speed Up, max_error {MAX_ERROR}", max_error=MAX_ERROR, aim=ordinary
        ),
        replace(ordinary, title="Half the steps", steps=ordinary.steps // 2, aim=ordinary),
    ]


def rows_for(recipe: Recipe) -> list[Row]:
    rows = _speed_up_rows(recipe, 1 if recipe.published or recipe.lesson else 3)
    title = f"{recipe.name}: a long run"
    long = replace(rows[0], title=title, sampler="dpmpp_2m", scheduler="beta", steps=40)
    few, free = replace(rows[0], steps=_FEW_STEPS, aim=long), "optimized_robust"
    return [
        *rows,
        *_speed_up_rows(CARTOONS, 7),
        long,
        replace(few, title="Calibrated", sampler="calibrated"),
        replace(few, title="The free pair", sampler=free, scheduler=free),
    ]


def render(server: ComfyServer, row: Row, seed: int, label: int) -> Tile:
    """`calibrated` learns in its first render, on noises of its own, and reads the cache after."""
    # The checkpoint reads no prompt, and ComfyUI would load it again for each.
    label = FITTED_CLASS if row.recipe.published else label
    inputs = "model", "positive", "negative", "latent_image"
    links = {name: ["m", output] for output, name in enumerate(inputs)}
    links["model"] = ["s" if row.max_error else "m", 0]
    settings = {"sampler_name": row.sampler, "scheduler": row.scheduler, "steps": row.steps}
    workflow = {
        "m": node("BenchmarkModel", name=row.recipe.name, label=label, batch=1),
        "s": node(
            "OptimizedSigmasSpeedUp", model=["m", 0], speed="balanced", max_error=row.max_error
        ),
        "k": node("KSampler", seed=seed, cfg=row.cfg, denoise=1.0, **links, **settings),
        "d": node("VAEDecode", samples=["k", 0], vae=["m", 4]),
        "image": node("PreviewImage", images=["d", 0]),
        "latent": node("SaveLatent", samples=["k", 0], filename_prefix="demo"),
    }
    job = server.queue(workflow)
    outputs = server.finish(job, seconds=3600)
    image, (saved,) = server.images(outputs["image"])[0], outputs["latent"]["latents"]
    latent = load_file(server.folder / saved["type"] / saved["filename"])["latent_tensor"].clone()
    if not row.max_error:
        return Tile(image, latent, row.steps)
    extra_data = server.request(f"/history/{job}")[job]["prompt"][3]
    (said,) = extra_data["optimized_sigmas_report"]["samplers"]
    tqdm.write(f"Speed Up on {row.recipe.name}, seed {seed}: {said['text']}")
    return Tile(image, latent, said["calls"])


def sheet(rows: dict[Row, list[Tile]]) -> Image.Image:
    """Each image has its calls under it, and how far off its latent really is."""
    width, height = _TILE + _GAP, _TILE + _LINE
    picture = Image.new("RGB", (_MARGIN + _COLUMNS * width, _GAP + len(rows) * height), "white")
    draw, (large, small) = ImageDraw.Draw(picture), map(ImageFont.load_default, (18, 13))
    for place, (row, tiles) in enumerate(rows.items()):
        top, left = _GAP + place * height, 30 if row.aim else 10
        draw.multiline_text((left, top + _TILE // 2), row.title, "black", large, anchor="lm")
        for column, tile in enumerate(tiles):
            left, caption = _MARGIN + column * width, f"{tile.calls} calls"
            if row.aim:
                caption += f", {off(tile.latent, rows[row.aim][column].latent):.1%} off"
            picture.paste(tile.image.resize((_TILE, _TILE), Image.Resampling.NEAREST), (left, top))
            draw.text((left, top + _TILE + 1), caption, "black", small)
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
            render(server, calibrated, _FITTED_SEED, FITTED_CLASS)
            for row, seed in tqdm(list(product(rows, range(_COLUMNS))), unit="image"):
                rows[row].append(render(server, row, seed, unfitted_class(seed)))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    sheet(rows).save(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
