"""What a calibration found on the noises that it did not fit, and what that cost."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

CALIBRATED = "calibrated"
UNCALIBRATED = "optimized_unipc with optimized"
EULER = "euler with simple"


@dataclass(frozen=True)
class Report:
    """`errors` are relative distances to the teacher's images, by the name of each choice."""

    steps: int
    winner: str
    errors: Mapping[str, float]
    matched_euler_steps: int
    evaluations: int
    seconds: float

    @property
    def error_before(self) -> float:
        return self.errors[UNCALIBRATED]

    @property
    def error_after(self) -> float:
        return self.errors[self.winner]

    @property
    def images_to_pay_off(self) -> int | None:
        """Against Euler at the matched step count. None if that saves no step."""
        saved = self.matched_euler_steps - self.steps
        return math.ceil(self.evaluations / saved) if saved > 0 else None

    @property
    def verdict(self) -> str:
        steps = _counted(self.steps, "step")
        if self.winner == CALIBRATED:
            return f"Calibrated for {steps}."
        return f"Calibration did not win clearly at {steps}, so this is {self.winner}."

    def __str__(self) -> str:
        payoff = "It saves no steps over Euler, so it does not pay off."
        if self.images_to_pay_off is not None:
            payoff = f"It pays off after {_counted(self.images_to_pay_off, 'image')}."
        ranked = sorted(self.errors.items(), key=lambda item: item[1])
        return "\n".join(
            [
                self.verdict,
                f"On noises that were not fitted, the error against a long run is "
                f"{self.error_before:.3g} before, {self.error_after:.3g} after.",
                *(f"  {error:.3g}  {name}" for name, error in ranked),
                f"Euler needs about {self.matched_euler_steps} steps to match that (estimated).",
                f"Cost: {self.evaluations} model evaluations, {self.seconds:.0f} s. {payoff}",
            ]
        )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
