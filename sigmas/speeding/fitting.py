"""Simulates sped-up runs beside an ordinary one, and fits each answer on the way.

Near the ordinary run, the network is taken as its prediction there plus a Gaussian denoiser's
response to the distance from it. Within a band every vector is then a sum of the ordinary run's,
so a few coordinates with the same inner products stand for a latent of any size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from ..noise.noise_schedule import signal_level
from .plan import HISTORY, STATE_NOW, STATE_THEN, Plan
from .reading import LinearSampler
from .statistics import Statistics

# Directions with less than this share of a band's energy are left out.
_NEGLIGIBLE = 1e-11
_RIDGE = 1e-9
# Away from the ordinary run, a network responds with this share of the Gaussian denoiser's gain,
# plus a part that cannot be foreseen. benchmarks/tuning/speed_up.py fits both.
TRUST, DOUBT = 0.96, 0.7


@dataclass(frozen=True)
class _Trace:
    """What one simulated run notes of each call: two (calls, terms) arrays, and the RMS misses."""

    answers: Floats
    forecasts: Floats
    misses: Floats


class Simulator:
    """`real` is a boolean array of (runs tried, calls) throughout, and true at call 0."""

    def __init__(self, sampler: LinearSampler, statistics: Statistics, flow: bool) -> None:
        self.sampler, self.calls = sampler, sampler.calls
        self.terms = HISTORY + 2 * sampler.adds_noise
        bands = len(statistics.grams)
        sizes, directions = np.linalg.eigh(statistics.grams)
        band, index = np.nonzero(sizes > _NEGLIGIBLE * sizes[:, -1:])
        vectors = directions[band, :, index].T * np.sqrt(sizes[band, index])
        # Each prediction that is held has a direction of its own in each band, for its doubt.
        self._unforeseen = len(band) + np.arange(HISTORY * bands).reshape(HISTORY, bands)
        vectors = np.pad(vectors, [(0, 0), (0, HISTORY * bands)])
        band = np.append(band, np.tile(np.arange(bands), HISTORY))
        self.coordinates = len(band)
        # The work of one run. Rounding may change the coordinates, so it does not count those.
        self.cost = self.calls * bands * (len(vectors) + HISTORY)
        self._predictions, self._states = vectors[: self.calls], vectors[self.calls :]
        self._in_band = np.eye(bands)[band]

        sigmas = sampler.sigmas[:, None]
        alphas, power = signal_level(sigmas, flow), statistics.power[band]
        # What a Gaussian flow carries on to the image, of the square of an error in each state.
        carried = power / (alphas**2 * power + sigmas**2)
        self._gains = TRUST * alphas * carried
        # A network keeps some directions of a change and drops others, with this variance.
        self._doubts = DOUBT**2 * TRUST * carried * (1 - alphas * self._gains)
        self._weights = statistics.emphasis[band] ** 2 * carried

    def errors(self, real: np.ndarray) -> Floats:
        """Returns each run's weighted error in the image, as a share of the image's size."""
        return self._weighted(self._run(real))

    def error_of(self, plan: Plan) -> float:
        """Returns the same error for a plan that was fitted elsewhere."""
        return float(self._weighted(self._run(as_mask([plan.real], self.calls), plan.answers))[0])

    def plan(self, real: Sequence[int]) -> Plan:
        """Fits the plan that makes these calls."""
        shape, mask = (self.calls, self.terms), as_mask([real], self.calls)
        trace = _Trace(np.zeros(shape), np.zeros(shape), np.zeros(self.calls))
        error = np.linalg.norm(self._run(mask, trace=trace))
        # Only a real call beside one that is left out shows how well those are forecast.
        gaps = np.pad(~mask[0], 1)
        telling = (trace.misses > 0) & (gaps[:-2] | gaps[2:])
        # Rounded as an image stores them, so that it gives the same latent.
        return Plan(
            real=tuple(real),
            answers=trace.answers.astype(np.float32).astype(float),
            forecasts=trace.forecasts.astype(np.float32).astype(float),
            error_per_miss=np.divide(error, trace.misses, np.zeros(self.calls), where=telling),
        )

    def _weighted(self, offsets: Floats) -> Floats:
        return np.sqrt(offsets**2 @ self._weights[-1])

    def _run(
        self, real: np.ndarray, given: Floats | None = None, trace: _Trace | None = None
    ) -> Floats:
        """Returns how far each run ends from the ordinary one, as (runs tried, coordinates)."""
        runs, response = len(real), self.sampler.response
        ends, shares = _debt_shares(real, response)
        made = real.cumsum(axis=1)
        terms = np.zeros((runs, self.terms, self.coordinates))
        # Each answer less the ordinary prediction, and what these add to the next real state.
        wrong = np.zeros((runs, self.calls, self.coordinates))
        debt = np.zeros((runs, self.coordinates))
        weights, inverse = np.zeros_like(debt), np.zeros((runs, self.terms, self.terms))
        for call in range(self.calls):
            now, end = np.flatnonzero(real[:, call]), ends[:, call]
            if self.sampler.adds_noise:
                terms[:, STATE_NOW] = self._states[call] + response[call, :call] @ wrong[:, :call]
            prediction = self._prediction(call, debt[now], made[now, call])
            if trace is not None and call:
                self._note_forecast(trace, call, terms[0], prediction, real[0])
            terms[now, 1:HISTORY] = terms[now, : HISTORY - 1]
            terms[now, 0] = prediction
            debt[now] = (response[end[now], None, :call] @ wrong[now, :call])[:, 0]
            weights[now] = self._weights[end[now]]
            # At a real call, x then is x now, and has no weight of its own.
            terms[now, STATE_THEN:] = 0
            changed = slice(None) if self.sampler.adds_noise else now
            inverse[changed] = _inverse_gram(terms[changed], weights[changed])
            if given is not None:
                mix = given[None, call]
            else:
                target = self._predictions[call] - shares[:, call, None] * debt
                mix = (inverse @ (terms @ (target * weights)[..., None]))[..., 0]
                # Until a call has been left out, an answer is the real prediction, bit for bit.
                mix[made[:, call] > call] = np.eye(self.terms)[0]
            wrong[:, call] = (mix[:, None] @ terms)[:, 0] - self._predictions[call]
            debt += response[end, call, None] * wrong[:, call]
            if self.sampler.adds_noise:
                terms[now, STATE_THEN] = terms[now, STATE_NOW]
            if trace is not None:
                trace.answers[call] = mix[0]
        return debt

    def _prediction(self, call: int, offsets: Floats, made: np.ndarray) -> Floats:
        """Returns the network's predictions for states that lie `offsets` from the ordinary one."""
        response = self._gains[call] * offsets
        rows = np.arange(len(offsets))[:, None]
        response[rows, self._unforeseen[made % HISTORY]] += np.sqrt(
            (offsets**2 * self._doubts[call]) @ self._in_band
        )
        return self._predictions[call] + response

    def _note_forecast(
        self, trace: _Trace, call: int, terms: Floats, prediction: Floats, real: np.ndarray
    ) -> None:
        target = prediction[0] if real[call] else self._predictions[call]
        ones = np.ones((1, self.coordinates))
        trace.forecasts[call] = mix = _inverse_gram(terms[None], ones)[0] @ terms @ target
        trace.misses[call] = real[call] * np.linalg.norm(mix @ terms - target)


def as_mask(sets: Sequence[Sequence[int]], calls: int) -> np.ndarray:
    """Turns sets of real calls into a boolean array of (sets, calls)."""
    mask = np.zeros((len(sets), calls), dtype=bool)
    for row, real in zip(mask, sets, strict=True):
        row[list(real)] = True
    return mask


def _debt_shares(real: np.ndarray, response: Floats) -> tuple[np.ndarray, Floats]:
    """Returns, for each call, the next real call (or the end), and its share of the debt.

    The debt is what the answers so far have put wrong in the state that the next real call sees.
    The smallest changes that clear it are in proportion to the sampler's response to each answer.
    """
    calls = np.arange(real.shape[1])
    later = np.where(real, calls, len(calls))[:, :0:-1]
    ends = np.pad(np.minimum.accumulate(later, axis=1)[:, ::-1], [(0, 0), (0, 1)])
    ends[:, -1] = len(calls)
    remaining = np.square(response)[:, ::-1].cumsum(axis=1)[:, ::-1]
    return ends, response[ends, calls] / (remaining[ends, calls] + 1e-12)


def _inverse_gram(terms: Floats, weights: Floats) -> Floats:
    """Inverts the weighted inner products of (runs, terms, coordinates), with a small ridge."""
    gram = (terms * weights[:, None]) @ terms.swapaxes(1, 2)
    diagonal = np.einsum("rii->ri", gram)
    diagonal += _RIDGE * diagonal + 1e-15 * diagonal.sum(axis=1, keepdims=True) + 1e-300
    return np.linalg.inv(gram).astype(float, copy=False)
