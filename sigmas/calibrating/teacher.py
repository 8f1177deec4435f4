"""The long runs that calibration imitates, kept so that they can be read at any sigma."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ..checks import Floats
from ..learning.bands import Bands
from ..learning.probe import BANDS_IN_PART, Probe, Spectrum
from ..noise.noise_schedule import NoiseSchedule, to_lambda, to_sigma
from ..noise.spacing import lambda_range, strictly_falling
from ..solvers.fitted import Solver
from ..solvers.loop import Model
from ..solvers.plans import plan_solver
from .check import distance
from .recording import PREDICTION, STATE, Recorder, Trajectory
from .task import Noise, Task
from .trials import Checked, Trials

# A path's third vector: what guidance added to the prediction, where that is known.
GUIDANCE = 2
# A teacher of this many steps ends at this λ, a noise-to-signal ratio of 0.02.
_USUAL_STEPS, _USUAL_BOTTOM = 20, 3.9
# A longer path has no room for the guidance vectors in its file.
_MOST_STEPS_WITH_GUIDANCE = 48


@dataclass(frozen=True, eq=False)
class Teacher:
    """`paths` has one entry for each run, all on the same sigmas."""

    schedule: NoiseSchedule
    probe: Probe
    paths: Sequence[Trajectory]

    @property
    def sigmas(self) -> Floats:
        return self.paths[0].sigmas

    @property
    def steps(self) -> int:
        return len(self.sigmas) - 1

    @property
    def path(self) -> Spectrum:
        """(runs, vectors, sigmas, values)."""
        return np.stack([path.probes for path in self.paths])

    @property
    def knows_guidance(self) -> bool:
        return all(path.probes[GUIDANCE:].any() for path in self.paths)

    @cached_property
    def bands(self) -> Bands:
        images, probe = [path.probes[PREDICTION, -1] for path in self.paths], self.probe
        squares = np.bincount(probe.bands, np.square(images, dtype=np.float64).mean(axis=0))
        parts = probe.band_names // BANDS_IN_PART
        return Bands.of(squares, np.bincount(probe.bands), parts, self.schedule.flow)

    def coefficients(self, sigmas: ArrayLike) -> Floats:
        """(sigmas, vectors, a path's rows): what sums a path to each vector at each sigma.

        x is the cubic through both neighbours with their slopes dx/dσ = (x − prediction)/σ. The
        others are cubics in λ, or lines near the ends.
        """
        sigma, nodes = np.asarray(sigmas, dtype=np.float64), self.sigmas
        vectors, each = len(self.paths[0].probes), np.arange(len(sigma))
        index = np.clip(np.searchsorted(-nodes, -sigma) - 1, 0, self.steps - 1)
        high, low = nodes[index], nodes[index + 1]
        u = (sigma - high) / (low - high)
        value, bend = u * u * (3 - 2 * u), (low - high) * u * (1 - u)
        slopes = bend * (1 - u) / high, -bend * u / np.where(low > 0, low, np.inf)
        found = np.zeros((len(sigma), vectors, vectors, len(nodes)))
        for side, (share, line) in enumerate([(1 - value, 1 - u), (value, u)]):
            found[each, STATE, STATE, index + side] = share + slopes[side]
            found[each, STATE, PREDICTION, index + side] = -slopes[side]
            for vector in range(PREDICTION, vectors):
                found[each, vector, vector, index + side] = line
        inner = each[(index >= 2) & (index <= self.steps - 3)]
        around = index[inner, None] + np.arange(-1, 3)
        flow = self.schedule.flow
        cubic = _lagrange(to_lambda(nodes, flow)[around], to_lambda(sigma[inner], flow))
        for vector in range(PREDICTION, vectors):
            found[inner[:, None], vector, vector, around] = cubic
        return found.reshape(len(sigma), vectors, -1)

    def state_at(self, sigma: float, run: int) -> Floats:
        probes = self.paths[run].probes
        coefficients = self.coefficients([sigma])[0, STATE]
        used = np.flatnonzero(coefficients)
        return coefficients[used] @ probes.reshape(-1, probes.shape[-1])[used]

    def error(self, result: Spectrum, noise: Noise) -> float:
        """The weighted distance of a run's result from the long run's, in one row."""
        run, row = noise
        (weights,) = self.bands.weights(self.sigmas[-1])
        return distance(result, self.paths[run].probes[STATE, -1], weights, self.probe, row)


def _lagrange(nodes: Floats, at: Floats) -> Floats:
    """(points, nodes): each node's weight in the polynomial through its row of nodes."""
    others = ~np.eye(nodes.shape[1], dtype=bool)
    gaps = np.where(others, nodes[:, :, None] - nodes[:, None], 1)
    return (np.where(others, (at[:, None] - nodes)[:, None], 1) / gaps).prod(axis=2)


def teacher_sigmas(schedule: NoiseSchedule, first: float, steps: int, last: float = 0.0) -> Floats:
    """Even in λ. The range widens with the steps, or its ends would limit the accuracy."""
    widening = math.log(max(1, steps / _USUAL_STEPS))
    true_top, lowest, end = to_lambda([first, schedule.sigma_min, last], schedule.flow).tolist()
    top = lambda_range(schedule, first, schedule.sigma_min)[0] - 0.5 - widening
    top = max(min(top, end - 0.5), true_top)
    if last > 0:
        lambdas = np.linspace(top, end, steps + 1)[:-1]
    else:
        bottom = max(min(_USUAL_BOTTOM + 1.5 * widening, lowest), top + 0.5)
        lambdas = np.linspace(top, bottom, steps)
    sigmas = to_sigma(lambdas, schedule.flow)
    return strictly_falling(np.array([first, *sigmas[1:], last])).astype(np.float64)


def path_sigmas(task: Task) -> Floats:
    first, last = task.baseline.first_sigma, task.baseline.last_sigma
    sigmas = teacher_sigmas(task.schedule, first, task.effort.teacher_steps(task.steps), last)
    return np.append(task.windows.meet(sigmas[:-1]), sigmas[-1])


def path_shape(task: Task, steps: int) -> tuple[int, int, int]:
    with_guidance = task.guidance.can_split and steps <= _MOST_STEPS_WITH_GUIDANCE
    return 2 + with_guidance, steps + 1, len(task.probe.bands)


def measure_path(trials: Trials, run: int, sigmas: Floats) -> Trajectory:
    task, recorder = trials.task, Recorder(trials.task.probe)
    with_guidance = path_shape(task, len(sigmas) - 1)[0] > GUIDANCE

    def recording(model: Checked) -> Model:
        def denoise(x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor:
            recorder.call(x, sigma)
            if with_guidance:
                denoised, added = model.split(x, sigma, True, **extra_args)
                recorder.answer(denoised, 0 * denoised if added is None else added)
            else:
                recorder.answer(denoised := model(x, sigma, **extra_args))
            return denoised

        return denoise

    flow = task.schedule.flow
    plan = plan_solver("unipc_bh2", sigmas, 2, flow)
    ran = trials.run(run, Solver(sigmas[0], 1.0, plan, flow, sigmas[-1]), through=recording)
    # A half-precision model was told rounded sigmas.
    return Trajectory(sigmas, recorder.trajectory(ran.latent, sigmas[-1]).probes)
