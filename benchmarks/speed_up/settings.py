"""The cells and the jobs that are reported on, and their targets."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..models.subject import unfitted_class
from ..models.zoo import GUIDANCE_DISTILLED, PUBLISHED, RECIPES, SCENES, STEP_DISTILLED, VIDEO
from .cells import SEEDS, Cell
from .jobs import Job
from .patches import PATCHES

_EPS, _FLOW, _V = (RECIPES[name] for name in ("cifar-eps", "cifar-latent-flow", "fashion-v"))
_SHIFT_3 = Cell(GUIDANCE_DISTILLED, 1, "euler/simple")
_SHIFT_12 = Cell(replace(GUIDANCE_DISTILLED, shift=12.0), 1, "res_multistep/simple")
_DISTILLED = Cell(STEP_DISTILLED, 1, "euler/simple")
_GUIDED_EPS, _GUIDED_V = Cell(_EPS, 7, "euler/normal"), Cell(_V, 5, "dpmpp_2m/normal")
_GUIDED_FLOW, _SCENES = Cell(_FLOW, 4.5, "euler/simple"), Cell(SCENES, 3.5, "uni_pc/simple")
_REAL = Cell(PUBLISHED, 1, "euler/normal", SEEDS[:6])
_VIDEO = Cell(VIDEO, 1, "euler/simple", SEEDS[:6])

_COUNTS = (4, 5, 7, 10)
CURVES = {
    **dict.fromkeys((_SHIFT_3, _SHIFT_12, _GUIDED_EPS, _GUIDED_V, _GUIDED_FLOW, _SCENES), _COUNTS),
    _DISTILLED: (4, 5, 6),
    _VIDEO: _COUNTS,
    _REAL: _COUNTS,
}


@dataclass(frozen=True)
class Target:
    """A row of the table: its limits on the mean and the worst cell, and each cell's calls."""

    name: str
    limits: tuple[float, float]
    cells: dict[Cell, tuple[int, ...]]


TARGETS = (
    Target(
        "flow at cfg 1, and distilled",
        (0.4, 0.8),
        dict.fromkeys((_SHIFT_3, _SHIFT_12), (7, 10))
        | dict.fromkeys((_DISTILLED, replace(_DISTILLED, pair="res_multistep/simple")), (5, 6)),
    ),
    Target(
        "cfg 3.5 to 7",
        (0.65, 1.0),
        dict.fromkeys(
            (_GUIDED_EPS, Cell(_EPS, 7, "dpmpp_2m/karras"), _GUIDED_V, _GUIDED_FLOW, _SCENES), (10,)
        ),
    ),
    Target("the real checkpoint", (0.5, 0.5), {_REAL: (10,)}),
    Target(
        "samplers that add noise",
        (0.85, 1.15),
        dict.fromkeys(
            (
                Cell(_EPS, 7, "euler_ancestral/normal"),
                Cell(_EPS, 7, "dpmpp_2m_sde/karras"),
                replace(_SHIFT_3, pair="euler_ancestral/simple"),
                replace(_SHIFT_3, pair="er_sde/simple"),
            ),
            (10,),
        ),
    ),
)
# Every cell, with all its numbers of calls.
COUNTS = {cell: counts for target in TARGETS for cell, counts in target.cells.items()} | CURVES
# On the mean and the worst cell of the learnt error over the unlearnt.
LEARNING_LIMITS = 0.8, 1.15

EVENINGS = _FLOW, _EPS
PATCHED = [
    Job(
        recipe=cell.recipe,
        prompt=unfitted_class(seed),
        seed=seed,
        cfg=cell.cfg,
        pair=cell.pair,
        patch=patch,
    )
    for cell in (_GUIDED_EPS, _GUIDED_FLOW)
    for patch in PATCHES
    for seed in SEEDS[:6]
]
