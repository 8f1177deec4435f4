"""A stand-in for any network, on which a sampler's run is worked out in closed form.

Each coefficient of the image is Gaussian with a power P. The surrogate predicts the Gaussian
denoiser's answer, plus terms that wander in λ. docs/method.md has the equations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from ..noise.noise_schedule import signal_level
from .plan import Calls
from .reading import LinearSampler
from .statistics import Statistics


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """The constants of the surrogate. benchmarks/tuning/speed_up_surrogates.py fits them."""

    # The mean of P over the latent, and the spread of log P within one frequency.
    level: float
    spread: float
    # The size of the prompt's mean image, as a share of √P.
    mean: float
    # How far a prediction strays from the Gaussian one, as a share of the posterior's width.
    rough: float
    # The network's own error in ε, which is the error of Xue et al.
    fault: float
    # How far both errors reach in λ.
    length: float
    # An error counts as P to minus this power, since plain squared error would reward blur.
    tilt: float
    # Errors lie along the data, so the network responds as if P were this many times larger.
    response: float
    # The size of what guidance adds, as a share of √P. It fades as the image settles.
    guidance: float
    # A part of each prediction that has no slope to forecast, as a share of the posterior's width.
    jitter: float
    # Away from the ordinary run, the network responds with this share of the Gaussian denoiser's
    # gain, plus a part that cannot be foreseen.
    jacobian_scale: float
    jacobian_noise: float
    # The running estimate is in proportion to this. No weight depends on it.
    error_scale: float = 1.0


GUIDED = Surrogate(
    level=1.2,
    spread=1.5,
    mean=0.9,
    rough=0.58,
    fault=0.1,
    length=2,
    tilt=0.35,
    response=2.5,
    guidance=0.95,
    jitter=0.15,
    jacobian_scale=0.9,
    jacobian_noise=1.6,
    error_scale=0.47,
)
SMOOTH = Surrogate(
    level=2,
    spread=1.5,
    mean=0.9,
    rough=0.33,
    fault=0.02,
    length=1.35,
    tilt=0.52,
    response=5,
    guidance=0.06,
    jitter=0.02,
    jacobian_scale=0.96,
    jacobian_noise=0.65,
    error_scale=0.5,
)
# Added noise does not lie along the data, so a network passes far less of it on.
NOISY = Surrogate(
    level=1.2,
    spread=1.7,
    mean=0.3,
    rough=0.2,
    fault=0.015,
    length=2,
    tilt=0.4,
    response=1,
    guidance=0.6,
    jitter=0,
    jacobian_scale=0.96,
    jacobian_noise=0.85,
    error_scale=0.5,
)
# Where a prompt, ControlNet or hook begins or ends, the mean image jumps by this share of √P.
BORDER_JUMP = 1.5

# Above this noise level, guidance no longer changes.
_LOWEST_GUIDED_LAMBDA = -6.0
# No network that predicts ε works from a higher sigma. One that predicts v errs far less there.
_HIGHEST_SIGMA_FOR_EPS = 200.0
_POWERS, _BANDS = 20, 5


def octaves_of(shape: tuple[int, ...]) -> int:
    """Returns the octaves of spatial frequency in a latent of this shape, without its batch."""
    area = math.prod(shape[-2:]) if len(shape) >= 3 else math.prod(shape[-1:])
    return min(max(round(math.log2(area) / 2), 3), 8)


def error_scales(sigmas: Floats) -> Floats:
    """Returns how much of the network's own error reaches the prediction, at each of these."""
    return sigmas / np.hypot(1, sigmas) if sigmas.max() > _HIGHEST_SIGMA_FOR_EPS else sigmas


def surrogate_statistics(
    surrogate: Surrogate, sampler: LinearSampler, octaves: int, flow: bool, borders: Calls = ()
) -> Statistics:
    """Runs the sampler on the surrogate, and returns what a recording of that run would hold."""
    power, shares, emphasis = _spectrum(surrogate, octaves)
    vectors = _trajectory(surrogate, sampler, power, flow, borders)
    grams = shares[:, None, None] * (vectors @ vectors.swapaxes(1, 2))

    def by_band(values: Floats) -> Floats:
        return values.reshape(_BANDS, -1, *values.shape[1:]).sum(axis=1)

    energy = shares * power
    return Statistics(
        grams=by_band(grams),
        power=surrogate.response * np.exp(by_band(energy * np.log(power)) / by_band(energy)),
        emphasis=np.sqrt(by_band(energy * emphasis) / by_band(energy) / (energy @ emphasis)),
    )


def _spectrum(surrogate: Surrogate, octaves: int) -> tuple[Floats, Floats, Floats]:
    """Returns a grid of powers, the share of coefficients at each, and their errors' weight.

    Power falls with the square of frequency, so every octave holds the same energy.
    """
    counts = 4.0 ** np.arange(octaves)
    counts /= counts.sum()
    in_octave = surrogate.level / octaves / counts
    centres, spread = np.log(in_octave) - surrogate.spread**2 / 2, surrogate.spread
    grid = np.linspace(centres[-1] - 1.5 * spread, centres[0] + spread**2 + 1.5 * spread, _POWERS)
    density = np.exp(-0.5 * np.square((grid - centres[:, None]) / spread))
    joint = counts[:, None] * density / density.sum(axis=1, keepdims=True)
    return np.exp(grid), joint.sum(axis=0), np.exp(-surrogate.tilt * grid)


def _trajectory(
    surrogate: Surrogate, sampler: LinearSampler, power: Floats, flow: bool, borders: Calls
) -> Floats:
    """Returns (powers, vectors, causes): each vector's share of independent unit causes.

    The causes are the start, the mean, the terms that wander or jump, and the sampler's own noise.
    """
    calls, sigmas, lambdas = sampler.calls, sampler.sigmas[:-1], sampler.lambdas(flow)[:-1]
    alphas, power = signal_level(sigmas, flow), power[:, None]
    variance = alphas**2 * power + sigmas**2
    gain, kept = alphas * power / variance, alphas**2 * power / variance
    unsettled, width = (1 - kept) * np.sqrt(power), np.sqrt(power * kept * (1 - kept))
    fault = np.ones_like(power) * error_scales(sigmas)

    def apart(lowest: float = -math.inf) -> Floats:
        clipped = lambdas.clip(lowest)
        return np.abs(clipped[:, None] - clipped) / surrogate.length

    wander = _process(_matern(apart()))
    # Each term has a size for each power and call, and a share of its own causes at each call.
    terms = (
        (0 * width, np.ones((calls, 1))),
        (surrogate.mean * unsettled, np.ones((calls, 1))),
        (surrogate.rough * width, wander),
        (surrogate.fault * fault, wander),
        (surrogate.guidance * unsettled, _process(_matern(apart(_LOWEST_GUIDED_LAMBDA)))),
        (surrogate.jitter * width, _process(np.exp(-apart()))),
        (BORDER_JUMP * unsettled, np.arange(calls)[:, None] >= np.array(borders)),
        (0 * width, sampler.noise[:-1]),
    )
    predictions = np.concatenate([size[..., None] * causes for size, causes in terms], axis=2)
    states = np.zeros_like(predictions)
    states[..., 0] = sampler.start[:-1] * np.sqrt(variance[:, :1])
    states[..., 1] = sampler.start[:-1] * alphas[0] * surrogate.mean * np.sqrt(power)
    states[..., states.shape[2] - sampler.noise.shape[1] :] = sampler.noise[:-1]
    for call in range(calls):
        states[:, call] += sampler.response[call, :call] @ predictions[:, :call]
        predictions[:, call] += gain[:, call, None] * states[:, call]
    return np.concatenate([predictions, states], axis=1) if sampler.adds_noise else predictions


def _matern(apart: Floats) -> Floats:
    """Returns the correlation of a Matérn 3/2 process, at distances in units of its length."""
    return (1 + math.sqrt(3) * apart) * np.exp(-math.sqrt(3) * apart)


def _process(covariance: Floats) -> Floats:
    """Returns each call's share of independent unit causes, for a process of this covariance."""
    sizes, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(sizes.clip(0))
