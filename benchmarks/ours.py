"""Our own methods as the benchmark runs them, through the public API."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from optimized_sigmas.sigmas import (
    Calibration,
    calibrate,
    calibration_from_text,
    calibration_to_text,
    optimize_sigmas,
    sample_robust,
    sample_unipc,
)

from .judges.scorebook import Method, Point, Scorebook, product_version
from .models.subject import FITTED_CLASS, Sampler, Subject

# No score is taken on these seeds, nor on those of later draws.
_FITTED_SEEDS = 16


def optimized_method(
    subject: Subject, steps: int, sampler: Sampler = sample_unipc, **options: Any
) -> Method:
    sigmas = optimize_sigmas(subject.schedule, steps, cache=False, **options)
    return partial(sampler, flow=subject.schedule.flow), sigmas


def robust_method(subject: Subject, steps: int) -> Method:
    sampler = partial(sample_robust, guidance=subject.guidance)
    return optimized_method(subject, steps, sampler, preset="robust")


def robust_point(book: Scorebook, guidance: float, steps: int) -> Point:
    def render(subject: Subject, used: Sequence[int]) -> Tensor:
        return subject.render(*robust_method(subject, steps), used)

    return book.point(guidance, f"{product_version()} robust at {steps}", render, dino=True)


def calibrate_on(
    subject: Subject, steps: int, effort: str = "default", draw: int = 0
) -> Calibration:
    """On prompt 0 alone, at batch 1. Each draw has noises of its own."""
    noise = subject.start(range(draw * _FITTED_SEEDS, (draw + 1) * _FITTED_SEEDS))
    model = subject.denoiser([FITTED_CLASS])
    return calibrate(
        model, noise, subject.schedule, steps, effort=effort, guidance=subject.guidance
    )


@dataclass(frozen=True)
class Fitting:
    """What a calibration is fitted on. `variant` names a patched constant, for the scores' key."""

    steps: int
    guidance: float
    effort: str = "default"
    draw: int = 0
    variant: str = ""

    def _fitted(self, book: Scorebook) -> tuple[str, int]:
        def work() -> tuple[str, int]:
            subject = Subject(book.recipe, self.guidance)
            with subject.counting() as rows:
                fitted = calibrate_on(subject, self.steps, self.effort, self.draw)
            return calibration_to_text(fitted), sum(rows)

        return book.remember(f"{product_version()} {self}", work)

    def cost(self, book: Scorebook) -> int:
        """The passes that calibrating took, its check included."""
        return self._fitted(book)[1]

    def point(self, book: Scorebook) -> Point:
        calibration = calibration_from_text(self._fitted(book)[0])

        def render(subject: Subject, used: Sequence[int]) -> Tensor:
            return subject.render(calibration.sample, calibration.sigmas, used)

        return book.point(
            self.guidance, f"{product_version()} {self}", render, dino=not self.variant
        )
