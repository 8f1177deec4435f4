"""How each effort divides its budget. An evaluation is one sample through the model once."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..checks import check_choice

# Above this a stock solver has converged, and there is nothing left to gain.
MAX_CALIBRATED_STEPS = 40
# Fewer steps than this get the same budget as this many.
_BASE_STEPS = 5


@dataclass(frozen=True)
class Effort:
    evaluations_per_step: int
    fitted_noises: int
    checked_noises: int
    teacher_steps_per_step: float
    least_teacher_steps: int

    @property
    def noises(self) -> int:
        return self.fitted_noises + self.checked_noises

    def budget(self, steps: int) -> int:
        return self.evaluations_per_step * max(steps, _BASE_STEPS)

    def teacher_steps(self, steps: int) -> int:
        return max(self.least_teacher_steps, math.ceil(self.teacher_steps_per_step * steps))


EFFORTS = {
    "quick": Effort(24, 2, 1, 3, 15),
    "default": Effort(80, 4, 2, 4, 20),
    "thorough": Effort(320, 12, 4, 6, 32),
}


def effort_named(name: str) -> Effort:
    return EFFORTS[check_choice("effort", name, EFFORTS)]
