"""Simulates sped-up runs beside an ordinary one, and fits each answer on the way.

Near the ordinary run, the network is taken as its prediction there plus a Gaussian denoiser's
response to the distance from it. Within a band every vector is then a sum of the ordinary run's,
so a few coordinates with the same inner products stand for a latent of any size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from ..noise.noise_schedule import signal_level
from .plan import HISTORY, STATE_NOW, STATE_THEN, Calls
from .reading import LinearSampler
from .statistics import Statistics
from .surrogate import Surrogate

# Directions with less than this share of a band's energy are left out.
_NEGLIGIBLE = 1e-11
_RIDGE = 1e-9
# The error of a gap is fed back over this share of as many calls. A large correction in one answer
# would mislead guidance that is not linear.
FEEDBACK_SHARE = 1 / 3

# Takes which calls are real, as (runs, calls). For each call, it returns the later call whose
# state that call's answer helps to put right.
Horizons = Callable[[np.ndarray], np.ndarray]


def near_horizons(real: np.ndarray) -> np.ndarray:
    """Looks only at the calls so far, so that a change of plan changes no answer given before."""
    calls = np.arange(real.shape[1])
    latest = np.maximum.accumulate(np.where(real, calls, 0), axis=1)
    gaps = np.diff(latest, axis=1, prepend=0)
    ends = np.maximum.accumulate(calls + np.ceil(FEEDBACK_SHARE * gaps).astype(int), axis=1)
    return ends.clip(calls + 1, len(calls))


@dataclass(frozen=True, eq=False)
class Fit:
    """One simulated run. `answers` and `forecasts` are as a `Plan`'s, and `misses` is (calls,).

    It holds the RMS by which each real call missed its forecast. `distance` is the result's RMS
    distance from the ordinary one.
    """

    answers: Floats
    forecasts: Floats
    misses: Floats
    distance: float = 0.0


class Simulator:
    """`poll` is called at each simulated call, and may raise to cancel."""

    def __init__(
        self,
        sampler: LinearSampler,
        statistics: Statistics,
        flow: bool,
        surrogate: Surrogate,
        horizons: Horizons = near_horizons,
        poll: Callable[[], object] = lambda: None,
    ) -> None:
        self.sampler, self.calls, self._horizons, self._poll = (
            sampler,
            sampler.calls,
            horizons,
            poll,
        )
        self.terms = HISTORY + 2 * sampler.adds_noise
        bands = len(statistics.grams)
        sizes, directions = np.linalg.eigh(statistics.grams)
        band, index = np.nonzero(sizes > _NEGLIGIBLE * sizes[:, -1:])
        vectors = directions[band, :, index].T * np.sqrt(sizes[band, index])
        # Each prediction that is held has a direction of its own in each band, for that noise.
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
        self._gains = surrogate.jacobian_scale * alphas * carried
        # A network keeps some directions of a change and drops others, with this variance.
        self._variances = (
            surrogate.jacobian_noise**2
            * surrogate.jacobian_scale
            * carried
            * (1 - alphas * self._gains)
        )
        self._weights = statistics.emphasis[band] ** 2 * carried
        # The smallest changes that clear a state's error are in proportion to their response.
        remaining = np.square(sampler.response)[:, ::-1].cumsum(axis=1)[:, ::-1]
        self._shares = sampler.response / (remaining + 1e-12)

    def errors(self, sets: Sequence[Calls], given: Floats | None = None) -> Floats:
        """Returns the error in the image for each set of real calls, weighted against blur.

        `given` are answers' weights that were fitted elsewhere, for the first calls or for all.
        """
        return np.sqrt(self._run(sets, given) ** 2 @ self._weights[-1])

    def distances(self, sets: Sequence[Calls]) -> Floats:
        """Returns the plain RMS distance from the ordinary latent for each set of real calls."""
        return np.linalg.norm(self._run(sets), axis=1)

    def fit(self, real: Calls, given: Floats | None = None) -> Fit:
        """Returns the weights for these real calls, rounded as an image stores them."""
        answers, forecasts = np.zeros((2, self.calls, self.terms))
        offset = self._run([real], given, fit := Fit(answers, forecasts, np.zeros(self.calls)))
        answers, forecasts = (
            each.astype(np.float32).astype(float) for each in (answers, forecasts)
        )
        return Fit(answers, forecasts, fit.misses, float(np.linalg.norm(offset)))

    def _run(
        self, sets: Sequence[Calls], given: Floats | None = None, fit: Fit | None = None
    ) -> Floats:
        """Returns how far each run ends from the ordinary one, as (runs, coordinates)."""
        runs, response = len(sets), self.sampler.response
        real = np.zeros((runs, self.calls), dtype=bool)
        for row, calls in zip(real, sets, strict=True):
            row[list(calls)] = True
        ends, made = self._horizons(real), real.cumsum(axis=1)
        terms = np.zeros((runs, self.terms, self.coordinates))
        # Each answer less the ordinary prediction, and the error that these leave in the state.
        wrong = np.zeros((runs, self.calls, self.coordinates))
        for call in range(self.calls):
            self._poll()
            now, end = np.flatnonzero(real[:, call]), ends[:, call]
            rows = np.stack([np.full(runs, call), end], axis=1)
            present, coming = (response[rows, :call] @ wrong[:, :call]).swapaxes(0, 1)
            if self.sampler.adds_noise:
                terms[:, STATE_NOW] = self._states[call] + present
            prediction = self._prediction(call, present[now], made[now, call])
            if fit is not None and call:
                self._note_forecast(fit, call, terms[0], prediction)
            terms[now, 1:HISTORY] = terms[now, : HISTORY - 1]
            terms[now, 0] = prediction
            # At a real call, x then is x now, and has no weight of its own.
            terms[now, STATE_THEN:] = 0
            if given is not None and call < len(given):
                mix = given[None, call]
            else:
                target = self._predictions[call] - self._shares[end, call, None] * coming
                mix = _least_squares(terms, self._weights[end], target)
                # Until a call has been left out, an answer is the real prediction, bit for bit.
                mix[made[:, call] > call] = np.eye(self.terms)[0]
            wrong[:, call] = (mix[:, None] @ terms)[:, 0] - self._predictions[call]
            if self.sampler.adds_noise:
                terms[now, STATE_THEN] = terms[now, STATE_NOW]
            if fit is not None:
                fit.answers[call] = mix[0]
        return response[-1] @ wrong

    def _prediction(self, call: int, offsets: Floats, made: np.ndarray) -> Floats:
        """Returns the network's predictions for states that lie `offsets` from the ordinary one."""
        response = self._gains[call] * offsets
        rows = np.arange(len(offsets))[:, None]
        response[rows, self._unforeseen[made % HISTORY]] += np.sqrt(
            (offsets**2 * self._variances[call]) @ self._in_band
        )
        return self._predictions[call] + response

    def _note_forecast(self, fit: Fit, call: int, terms: Floats, real: Floats) -> None:
        """`real` holds the call's real prediction, and has no rows if the call is left out."""
        target = real if len(real) else self._predictions[None, call]
        fit.forecasts[call] = mix = _least_squares(terms[None], np.ones_like(target), target)[0]
        fit.misses[call] = len(real) * np.linalg.norm(mix @ terms - target)


def _least_squares(terms: Floats, weights: Floats, target: Floats) -> Floats:
    """Returns the mix of (runs, terms, coordinates) that is nearest to each run's target."""
    weighted = terms * weights[:, None]
    gram = weighted @ terms.swapaxes(1, 2)
    diagonal = np.einsum("rii->ri", gram)
    diagonal += _RIDGE * diagonal + 1e-15 * diagonal.sum(axis=1, keepdims=True) + 1e-300
    return np.linalg.solve(gram, weighted @ target[..., None])[..., 0].astype(float, copy=False)
