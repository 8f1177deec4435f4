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
from ..learning.probe import Probe, Spectrum
from ..noise.noise_schedule import NoiseSchedule, signal_level, to_lambda, to_sigma
from ..noise.spacing import lambda_range, strictly_falling
from ..solvers.fitted import Solver
from ..solvers.loop import Model
from ..solvers.plans import plan_solver
from .task import Noise, Task
from .trials import Checked, Trials

# The vectors of a path. The last is what guidance added to the prediction, where that is known.
STATE, PREDICTION, GUIDANCE = range(3)
# Plain squared error rewards blur, so each band is weighed by the teacher's power to the −β/2.
BETA = 0.35
# How far a band's weight follows the share of an error there that would reach the image.
CARRY = 0.5
# A teacher of this many steps ends at this λ, a noise-to-signal ratio of 0.02.
_USUAL_STEPS, _USUAL_BOTTOM = 20, 3.9
# A longer path has no room for the guidance vectors in its file.
_MOST_STEPS_WITH_GUIDANCE = 48


@dataclass(frozen=True, eq=False)
class Path:
    """One long run. `probes` is (vectors, sigmas, values)."""

    sigmas: Floats
    probes: Spectrum


@dataclass(frozen=True, eq=False)
class Teacher:
    """`paths` has one entry for each run, all on the same sigmas."""

    schedule: NoiseSchedule
    probe: Probe
    paths: Sequence[Path]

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
    def band_power(self) -> Floats:
        """The images' mean square in each band, kept clear of 0."""
        images = [path.probes[PREDICTION, -1] for path in self.paths]
        squares = np.square(images, dtype=np.float64).mean(axis=0)
        power = np.bincount(self.probe.bands, squares) / np.bincount(self.probe.bands)
        return power + 1e-4 * squares.mean() + 1e-20

    def band_weights(self, sigmas: ArrayLike) -> Floats:
        """(sigmas, bands). At sigma 0, the images have a weighted mean square of 1."""
        sigma, power = np.reshape(sigmas, (-1, 1)), self.band_power
        weights = power ** (-BETA / 2)
        weights /= np.sqrt((weights**2 * power)[self.probe.bands].mean())
        alpha = signal_level(sigma, self.schedule.flow)
        return weights * (power / (alpha**2 * power + sigma**2)) ** (CARRY / 2)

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
        weights = self.band_weights(self.sigmas[-1])[0, self.probe.bands]
        difference = (result - self.paths[run].probes[STATE, -1]) * weights
        return float(np.sqrt(np.square(difference[self.probe.rows == row]).mean()))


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
    with_guidance = task.can_split and steps <= _MOST_STEPS_WITH_GUIDANCE
    return 2 + with_guidance, steps + 1, len(task.probe.bands)


def measure_path(trials: Trials, run: int, sigmas: Floats) -> Path:
    task = trials.task
    probes = np.zeros(path_shape(task, len(sigmas) - 1), dtype=np.float32)
    steps = iter(probes.swapaxes(0, 1))

    def recording(model: Checked) -> Model:
        def denoise(x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor:
            step = next(steps)
            step[STATE] = task.probe(x)
            if len(step) > GUIDANCE:
                denoised, added = model.split(x, sigma, True, **extra_args)
                step[GUIDANCE] = 0 if added is None else task.probe(added)
            else:
                denoised = model(x, sigma, **extra_args)
            step[PREDICTION] = task.probe(denoised)
            return denoised

        return denoise

    flow = task.schedule.flow
    plan = plan_solver("unipc_bh2", sigmas, 2, flow)
    result = trials.run(run, Solver(sigmas[0], 1.0, plan, flow, sigmas[-1]), through=recording)
    probes[:, -1] = probes[:, -2]
    probes[STATE, -1] = result
    return Path(sigmas, probes)
