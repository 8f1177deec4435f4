"""The cells and the jobs that are reported on."""

from __future__ import annotations

from dataclasses import replace

from ..models.subject import unfitted_class
from ..models.zoo import (
    CARTOONS,
    GUIDANCE_DISTILLED,
    PUBLISHED,
    RECIPES,
    SCENES,
    STEP_DISTILLED,
    VIDEO,
)
from .cells import SEEDS, Cell
from .jobs import Job
from .patches import PATCHES

_EPS, _FLOW, _V = (RECIPES[name] for name in ("cifar-eps", "cifar-latent-flow", "fashion-v"))
_SHIFT_3 = Cell(GUIDANCE_DISTILLED, 1, "euler/simple")
_DISTILLED = Cell(STEP_DISTILLED, 1, "euler/simple")
_GUIDED_EPS, _GUIDED_FLOW = Cell(_EPS, 7, "euler/normal"), Cell(_FLOW, 4.5, "euler/simple")
_CARTOONS, _SCENES = Cell(CARTOONS, 7, "euler/normal"), Cell(SCENES, 3.5, "euler/simple")
_GUIDED_V = Cell(_V, 5, "dpmpp_2m/normal")

SHARP, IMG2IMG = "sharp and guided", "img2img"
ROWS = {
    SHARP: (
        _CARTOONS,
        Cell(CARTOONS, 5, "dpmpp_2m/karras"),
        _GUIDED_V,
        _SCENES,
        replace(_SCENES, pair="uni_pc/simple"),
    ),
    "smooth and guided": (_GUIDED_EPS, Cell(_EPS, 7, "dpmpp_2m/karras"), _GUIDED_FLOW),
    "flow at cfg 1": (
        _SHIFT_3,
        Cell(replace(GUIDANCE_DISTILLED, shift=12.0), 1, "res_multistep/simple"),
        _DISTILLED,
        replace(_DISTILLED, pair="res_multistep/simple"),
        Cell(VIDEO, 1, "euler/simple", SEEDS[:6]),
    ),
    "real checkpoint": (Cell(PUBLISHED, 1, "euler/normal", SEEDS[:6]),),
    "added noise": (
        Cell(_EPS, 7, "euler_ancestral/normal"),
        Cell(_EPS, 7, "dpmpp_2m_sde/karras"),
        replace(_SHIFT_3, pair="euler_ancestral/simple"),
        replace(_SHIFT_3, pair="er_sde/simple"),
        Cell(CARTOONS, 5, "euler_ancestral/normal"),
    ),
    IMG2IMG: (
        Cell(CARTOONS, 7, "dpmpp_2m/karras", denoise=0.75),
        replace(_SCENES, denoise=0.6),
        replace(_GUIDED_EPS, denoise=0.5),
        replace(_SHIFT_3, denoise=0.75),
    ),
}
CELLS = [cell for cells in ROWS.values() for cell in cells]

SPEEDS = "fast", "balanced", "gentle"
CHARTED = _CARTOONS, _GUIDED_V, _SCENES, _GUIDED_EPS, _GUIDED_FLOW, _SHIFT_3
CHARTED_CALLS = (4, 6, 10, 14)

EVENINGS = _FLOW, _EPS, CARTOONS, _V, SCENES
PATCHED = [
    Job(
        recipe=cell.recipe,
        prompt=unfitted_class(seed),
        seed=seed,
        cfg=cell.cfg,
        pair=cell.pair,
        patch=patch,
    )
    for cell in (_GUIDED_EPS, _GUIDED_FLOW, _CARTOONS)
    for patch in PATCHES
    for seed in SEEDS[:4]
]


def counts_of(cell: Cell) -> tuple[int, int]:
    """Returns the calls of `fast` and of `balanced`, where no ceiling adds to them."""
    return (4, 6) if cell.recipe.distilled_steps else (6, 10)
