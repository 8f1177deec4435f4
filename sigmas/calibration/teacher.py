"""The long run that calibration imitates, kept so that it can be read at any sigma."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..checks import Floats
from ..noise_schedule import NoiseSchedule, to_lambda, to_sigma
from ..sampling import Model, run_plan
from ..solvers import plan_solver
from ..spacing import lambda_range, strictly_falling
from .probe import PROBE_VALUES, Probe, Spectrum

# Plain squared error rewards blur, so each band is weighed by the teacher's power to the −β/2.
BETA = 0.25
# A teacher of this many steps ends at this λ, a noise-to-signal ratio of 0.02.
_USUAL_STEPS, _USUAL_BOTTOM = 20, 3.9
_LEAST_STEPS_PER_STEP = 2.5


@dataclass(frozen=True, eq=False)
class Teacher:
    """`path` is (2, steps + 1, noises, values): x, then the prediction, at each sigma."""

    schedule: NoiseSchedule
    probe: Probe
    sigmas: Floats
    path: Spectrum

    @property
    def steps(self) -> int:
        return len(self.sigmas) - 1

    @property
    def images(self) -> Spectrum:
        return self.path[0, -1]

    @cached_property
    def band_power(self) -> Floats:
        return self.probe.band_power(self.images)

    @cached_property
    def band_weights(self) -> Floats:
        """Scaled so that the teacher's images have a weighted mean square of 1."""
        weights = self.band_power ** (-BETA / 2)
        return weights / np.sqrt((weights**2 * self.band_power)[self.probe.bands].mean())

    def serves(self, schedule: NoiseSchedule, noise: Tensor, first: float, steps: int) -> bool:
        """Whether it ran from these start latents, and is long enough to teach `steps` steps."""
        return (
            (self.schedule, self.sigmas[0]) == (schedule, first)
            and self.probe.shape == noise.shape[1:]
            and self.steps >= _LEAST_STEPS_PER_STEP * steps
            and np.array_equal(self.path[0, 0], self.probe(noise))
        )

    def interpolation(self, sigma: float) -> tuple[int, Floats]:
        """(i, c), such that c[0] sums path[:, i : i + 2] to x at sigma, and c[1] to the prediction.

        x is the cubic through both neighbours with their slopes dx/dσ = (x − prediction)/σ.
        """
        index = int(np.clip(np.searchsorted(-self.sigmas, -sigma) - 1, 0, self.steps - 1))
        ends = self.sigmas[index : index + 2]
        length = ends[1] - ends[0]
        u = (sigma - ends[0]) / length
        values = np.array([1 + u * u * (2 * u - 3), u * u * (3 - 2 * u)])
        slopes = length * u * (1 - u) * np.array([1 - u, -u]) / np.where(ends > 0, ends, np.inf)
        return index, np.array([[values + slopes, -slopes], [[0, 0], [1 - u, u]]])

    def state_at(self, sigma: float, noises: range) -> Floats:
        index, coefficients = self.interpolation(sigma)
        neighbours = self.path[:, index : index + 2, noises.start : noises.stop]
        return np.tensordot(coefficients[0], neighbours, axes=2)

    def residuals(self, images: np.ndarray, noises: range) -> Floats:
        """The weighted difference from the teacher's images; each row's norm is its error."""
        weights = self.band_weights[self.probe.bands] / np.sqrt(images.shape[1])
        return (images - self.images[noises.start : noises.stop]) * weights


def teacher_sigmas(schedule: NoiseSchedule, first: float, steps: int) -> Floats:
    """Even in λ. The range widens with the steps, or its ends would limit the accuracy."""
    widening = math.log(max(1, steps / _USUAL_STEPS))
    top = lambda_range(schedule, first, schedule.sigma_min)[0]
    top = max(top - 0.5 - widening, float(to_lambda(first, schedule.flow)))
    bottom = min(
        _USUAL_BOTTOM + 1.5 * widening, float(to_lambda(schedule.sigma_min, schedule.flow))
    )
    bottom = max(bottom, top + 0.5)
    sigmas = to_sigma(np.linspace(top, bottom, steps), schedule.flow)
    return strictly_falling(np.array([first, *sigmas[1:], 0])).astype(np.float64)


def path_bytes(noise: Tensor, steps: int) -> int:
    """The size of one noise's path."""
    return 2 * (steps + 1) * min(noise[0].numel(), PROBE_VALUES) * 4


def run_teacher(
    model: Model, noise: Tensor, schedule: NoiseSchedule, first: float, steps: int
) -> Teacher:
    probe, sigmas = Probe(tuple(noise.shape[1:])), teacher_sigmas(schedule, first, steps)
    path = np.empty((2, steps + 1, len(noise), len(probe.bands)), dtype=np.float32)

    def keep(step: dict[str, Any]) -> None:
        path[:, step["i"]] = probe(step["x"]), probe(step["denoised"])

    plan = plan_solver("unipc_bh2", sigmas, 2, schedule.flow)
    path[:, -1] = probe(run_plan(model, noise, plan, callback=keep, disable=True))
    return Teacher(schedule, probe, sigmas, path)
