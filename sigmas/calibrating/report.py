"""What a calibration found on a noise that it had not fitted, and what that cost."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

CALIBRATED = "calibrated"
FREE_PAIR = "optimized_robust"
# What format 1 was checked against.
UNCALIBRATED = "optimized_unipc with optimized"
# ComfyUI's default. No one would have made a longer render instead, and the estimate fails there.
USUAL_STEPS = 20
_IN_WORDS = {CALIBRATED: "this calibration", FREE_PAIR: f"no calibration ({FREE_PAIR})"}


@dataclass(frozen=True)
class Report:
    """`errors` are relative distances to the teacher's images, by the name of each choice.

    An evaluation is one row of a batch through the guided model. `passes` are an image's trips
    through the network and `cost_passes` the calibration's, for all rows; 0 if not known.
    """

    steps: int
    winner: str
    errors: Mapping[str, float]
    matched_euler_steps: int
    evaluations: int
    seconds: float
    baseline: str = UNCALIBRATED
    passes: int = 0
    cost_passes: int = 0
    skipped_passes: int = 0

    @property
    def error_before(self) -> float:
        return self.errors[self.baseline]

    @property
    def error_after(self) -> float:
        return self.errors[self.winner]

    @property
    def gain(self) -> float:
        """The share of the uncalibrated pair's error that is gone."""
        return 1 - self.error_after / self.error_before if self.error_before else 0.0

    @property
    def _euler_steps(self) -> int:
        return min(self.matched_euler_steps, USUAL_STEPS)

    @property
    def images_to_pay_off(self) -> int | None:
        """Against Euler at the matched step count, up to 20. None if calibrating gained nothing."""
        saved, cost = self._euler_steps - self.steps, self.evaluations
        if self.winner == self.baseline or saved <= 0:
            return None
        if self.passes:
            guided = (self.passes + self.skipped_passes) / self.steps
            return math.ceil(self.cost_passes / (saved * guided + self.skipped_passes))
        return math.ceil(cost / saved)

    @property
    def pay_off(self) -> str:
        """The one sentence on it, wherever it is shown."""
        if self.images_to_pay_off is None:
            return "It saves no steps, so it does not pay off."
        return (
            f"It pays off after {counted(self.images_to_pay_off, 'image')} against Euler at "
            f"{self._euler_steps} steps, which it is estimated to match or beat."
        )

    @property
    def verdict(self) -> str:
        steps = counted(self.steps, "step")
        if self.winner == CALIBRATED:
            return f"Calibrated for {steps}."
        return f"Calibration did not win clearly at {steps}, so this is {self.winner}."

    def __str__(self) -> str:
        ranked = sorted(self.errors.items(), key=lambda item: item[1])
        lines = [
            self.verdict,
            "On a seed that it was not fitted to, the image differs from a long run's by:",
            *(f"  {error:.1%} with {_IN_WORDS.get(name, name)}" for name, error in ranked),
        ]
        if self.passes:
            skipped = f" It skips the negative prompt on {counted(self.skipped_passes, 'step')}."
            lines.append(
                f"An image takes {self.passes} network {'pass' if self.passes == 1 else 'passes'}."
                + (skipped if self.skipped_passes else "")
            )
        passes = f" ({self.cost_passes} passes)" if self.cost_passes else ""
        cost = f"Cost: {self.evaluations} model evaluations{passes}, {self.seconds:.0f} s."
        return "\n".join([*lines, cost, self.pay_off])


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
