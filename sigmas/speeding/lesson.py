"""What one noise of an ordinary render teaches. It holds inner products, and no image."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Floats
from ..learning.bands import Bands
from ..learning.check import log_rms
from ..learning.probe import BANDS_IN_PART, Probe
from ..learning.recording import PREDICTION, Trajectory
from ..learning.surrogate import Surrogate, inner_products

# A lesson's vectors at each call: x and the prediction, and the sampler's x on answers of 0.
NOISE = 2
_SAME_NOISE = 1e-2
# A shortcut strays from its path only along the predictions, to which a model answers strongly.
# benchmarks/tuning/speed_up.py scores other values.
PATH_CARRY, PATH_SENSITIVITY = 1.0, 12.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Lesson:
    """`grams` is (bands, vectors, vectors), and `counts` the values in each of `band_names`.

    The vectors are x, the prediction and r at each of `sigmas`.
    """

    noise: str
    sigmas: Floats
    grams: Floats
    band_names: np.ndarray
    counts: Floats
    openness: float

    @classmethod
    def of(cls, path: Trajectory, probe: Probe, row: int) -> Lesson:
        vectors = path.probes.reshape(-1, len(probe.rows))
        start = path.probes[NOISE, 0, probe.rows == row]
        in_row = np.bincount(probe.bands[probe.rows == row], minlength=len(probe.band_names))
        return cls(
            noise=hashlib.sha256(np.signbit(start).tobytes()).hexdigest()[:16],
            sigmas=path.sigmas,
            grams=inner_products(vectors, probe, row),
            band_names=probe.band_names,
            counts=in_row.astype(float),
            openness=probe.openness,
        )

    @property
    def calls(self) -> int:
        return len(self.sigmas) - 1

    def index(self, vector: int, calls: Sequence[int] | np.ndarray | int) -> np.ndarray:
        return vector * len(self.sigmas) + np.asarray(calls)

    def motion(self, kept: Sequence[int]) -> Floats:
        gram, at = self.grams.sum(axis=0), self.index(PREDICTION, kept)
        before, after = at[:-1], at[1:]
        squares = gram[before, before] + gram[after, after] - 2 * gram[before, after]
        return log_rms(squares / (self.counts.sum() * self.openness**2))


def is_linear(path: Trajectory, rounding: float) -> bool:
    """Whether each x is r plus a sum of the predictions before it, to within this share of x."""
    states, predictions, noises = path.probes.astype(np.float64)
    basis = np.linalg.qr(predictions[:-1].T)[0]
    added = states - noises
    misfit = added - np.tril(added @ basis, -1) @ basis.T
    sizes = np.linalg.norm(states, axis=1) + np.linalg.norm(noises, axis=1)
    return bool((np.linalg.norm(misfit, axis=1) <= rounding * sizes).all())


def adds_noise(surrogate: Surrogate, lesson: Lesson) -> bool:
    """Otherwise r is a multiple of the start at every call."""
    noises = surrogate.vectors[lesson.index(NOISE, range(lesson.calls))]
    units = noises / (np.linalg.norm(noises, axis=1, keepdims=True) + 1e-30)
    return bool(np.linalg.norm(units - units[0], axis=1).max() > _SAME_NOISE)


def pooled(lessons: Sequence[Lesson], flow: bool) -> Surrogate:
    """Of lessons on the same sigmas. Their latents may differ in size."""
    names = np.unique(np.concatenate([each.band_names[each.counts > 0] for each in lessons]))
    grams, counts = np.zeros((len(names), *lessons[0].grams.shape[1:])), np.zeros(len(names))
    for lesson in lessons:
        used, values = lesson.counts > 0, lesson.counts.sum() * len(lessons)
        at = np.searchsorted(names, lesson.band_names[used])
        grams[at] += lesson.grams[used] / values
        counts[at] += lesson.counts[used] / values
    image = lessons[0].index(PREDICTION, lessons[0].calls)
    bands = Bands.of(grams[:, image, image], counts, names // BANDS_IN_PART, flow)
    return Surrogate.of(grams, replace(bands, carry=PATH_CARRY, sensitivity=PATH_SENSITIVITY))


def image_weights(lesson: Lesson, flow: bool) -> Floats:
    """For an error at the end of its run, in each of its bands."""
    weights = np.zeros(len(lesson.counts))
    weights[lesson.counts > 0] = pooled([lesson], flow).bands.weights(lesson.sigmas[-1])[0]
    return weights
