"""What each effort spends. A call is the user's batch through the guided model once."""

from __future__ import annotations

from dataclasses import dataclass

from ..checks import check_choice

# Above this a stock solver has converged, and there is nothing left to gain.
MAX_CALIBRATED_STEPS = 40
# Above this a dropdown does not start a calibration, since the wait would outweigh the gain.
MAX_UNASKED_STEPS = 12
# Fewer steps than this get the same budget as this many.
_BASE_STEPS = 5
# Keeps a measured path's file under 10 MB.
_MOST_TEACHER_STEPS = 72


@dataclass(frozen=True)
class Effort:
    """`evaluations_per_step` bounds the cost of a single prompt at batch 1."""

    evaluations_per_step: int
    fitted_noises: int
    checked_noises: int
    teacher_steps_per_step: float
    least_teacher_steps: int
    most_prompts: int
    learns_from_check: bool = True

    @property
    def noises(self) -> int:
        return self.fitted_noises + self.checked_noises

    def budget(self, steps: int) -> int:
        return self.evaluations_per_step * max(steps, _BASE_STEPS)

    def teacher_steps(self, steps: int) -> int:
        wanted = max(self.least_teacher_steps, int(self.teacher_steps_per_step * steps))
        return min(wanted, _MOST_TEACHER_STEPS)

    def accepts_teacher(self, teacher_steps: int, steps: int) -> bool:
        """Whether a path that was measured for another step count is long enough for this one."""
        return teacher_steps >= max(self.least_teacher_steps, 1.6 * steps)


# From the least to the most.
EFFORTS = {
    "quick": Effort(9, 1, 1, 2, 15, 4, learns_from_check=False),
    "default": Effort(12, 1, 1, 2.5, 20, 6),
    "thorough": Effort(64, 6, 2, 6, 32, 16),
}


def effort_named(name: str) -> Effort:
    return EFFORTS[check_choice("effort", name, EFFORTS)]
