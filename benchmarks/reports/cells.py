"""What the figures are measured on. A cell is a model as people would run it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..judges.scorebook import SCORES, Scorebook
from ..models.subject import Subject
from ..models.zoo import GUIDANCE_DISTILLED, PUBLISHED, RECIPES, STEP_DISTILLED, VIDEO

SEEDS = range(1000, 1018)
# For the models whose images cost the most.
FEWER_SEEDS = SEEDS[:9]
_USUAL_STEPS = 20


@dataclass(frozen=True)
class Cell:
    book: Scorebook
    guidance: int
    name: str = ""

    @property
    def subject(self) -> Subject:
        return Subject(self.book.recipe, self.guidance)

    @property
    def default_steps(self) -> int:
        return self.book.recipe.distilled_steps or _USUAL_STEPS


def reported_cells() -> dict[str, Cell]:
    rows = {
        "real": (PUBLISHED, 1, "real checkpoint"),
        "shift-3": (GUIDANCE_DISTILLED, 1, "flow, shift 3"),
        "shift-12": (replace(GUIDANCE_DISTILLED, shift=12.0), 1, "flow, shift 12"),
        "8-steps": (STEP_DISTILLED, 1, "distilled to 8 steps"),
        "video": (VIDEO, 1, "video"),
        "cfg-7": (RECIPES["cifar-eps"], 7, "SD1.5's table, cfg 7"),
    }
    cells = {}
    for key, (recipe, cfg, name) in rows.items():
        seeds = FEWER_SEEDS if recipe in (PUBLISHED, VIDEO) else SEEDS
        cells[key] = Cell(Scorebook(recipe, SCORES, seeds), cfg, name)
    return cells
