"""Corrections for what a fit of one step at a time cannot see: the step that comes next.

On a long step, the most useful prediction is that of a state a little further along the path. So
the model is shown the fitted state moved that way, and the next step's weights take the move back.
The constants come from training whole runs on the tuning models. From zero, the script
benchmarks/tuning/lookahead.py finds others whose error is within 3% of theirs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Floats
from ..learning.least_squares import PREDICTIONS, squared_misfit
from ..noise.noise_schedule import signal_level, to_lambda
from ..solvers.fitted import Solver

# Shares of the state's noise, its newest prediction, and the last two changes of the prediction,
# that are added after the first step, the middle one and the last but one.
AHEAD = ((0.033, 0.08, 0.12, 0.21), (0.0, -0.01, 0.09, -0.02), (0.0, 0.024, 0.06, -0.03))
# The same for the finished image.
FINISH = (-0.05, 0.018, 0.01, -0.04)
# No step takes that move back, so it stays within this share of the fit's own error.
MOST_FINISH = 0.15
# How far the first, middle and last call move in λ, in mean steps.
CALL_MOVES = (0.0, -0.17, -0.23)
# All of these hold for a step of this length in λ, and vanish quickly on shorter ones.
USUAL_STEP, FADE = 1.3, 3.3


@dataclass(frozen=True)
class Move:
    """The state that is shown is `scale`·(fitted state) + `added`·(newest predictions)."""

    scale: float
    added: Floats

    def made(self, weights: Floats) -> Floats:
        """The weights that give the shown state, from those that give the fitted one."""
        return self.scale * weights + np.append(0, self.added)[: len(weights)]

    def taken_back(self, weights: Floats) -> Floats:
        """The next step's weights on the shown state, from its weights on the fitted one."""
        on_shown = weights[0] / self.scale
        earlier = weights[2:] - on_shown * self.added[: len(weights) - 2]
        return np.array([on_shown, weights[1], *earlier])

    def limited(self, gram: Floats, weights: Floats) -> Move:
        """For the last step, whose inner products and fitted weights these are."""
        change = self.made(weights) - weights
        size = np.sqrt(abs(change @ gram[:-1, :-1] @ change))
        most = MOST_FINISH * np.sqrt(squared_misfit(gram, weights))
        share = float(most / size) if size > most else 1.0
        return Move(1 + share * (self.scale - 1), share * self.added)


NO_MOVE = Move(1.0, np.zeros(PREDICTIONS))


def moves(outline: Solver) -> list[Move]:
    """One for each step. A run that hands over to another ends on the state that was fitted."""
    steps, calls = len(outline.plan), outline.calls.double().numpy()
    if steps < 3:
        return [NO_MOVE] * steps
    finishes = outline.last_sigma == 0
    following = np.diff(to_lambda(calls[1 : -1 if finishes else None], outline.flow))
    strengths = _strength(np.append(following, [following[-1]] * 2))
    shares = _along(AHEAD, steps - 1)
    shares = np.vstack([shares, np.multiply(FINISH, finishes)]) * strengths[:steps, None]
    signals = signal_level(calls[1:], outline.flow)
    return [_move(shares[n], signals[n], n + 1) for n in range(steps)]


def call_moves(lambdas: Floats, steps: int) -> Floats:
    """For the λ of calls that are spread evenly over a run of `steps`."""
    mean_step = np.ptp(lambdas) / max(steps - 1, 1)
    strength = _strength(np.array(mean_step)).clip(max=1)
    return mean_step * strength * _along(CALL_MOVES, len(lambdas))


def _move(shares: Floats, signal: float, known: int) -> Move:
    on_noise, on_prediction, *on_changes = shares
    added = np.zeros(PREDICTIONS)
    added[0] = on_prediction - on_noise
    for back, share in enumerate(on_changes[: known - 1]):
        added[back : back + 2] += share, -share
    return Move(1 + on_noise, signal * added)


def _strength(lengths: Floats) -> Floats:
    return (np.expm1(-lengths) / np.expm1(-USUAL_STEP)) ** FADE


def _along(knots: ArrayLike, count: int) -> Floats:
    """Values at the start, middle and end, interpolated to `count` places."""
    places = np.linspace(0, 2, count)
    return np.apply_along_axis(lambda values: np.interp(places, range(3), values), 0, knots)
