"""Runs a speed-up of format 3, which takes any linear sampler through fewer model calls.

Such a sampler's state is x = r + y: r is what it makes of the start and its own noise when every
prediction is 0, and y is a sum of predictions. So the sampler itself runs, on answers of 0, and
yields r, its calls and its callbacks. Only y is ours, and is a fitted sum of a few predictions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..checks import Floats
from ..noise.noise_schedule import signal_level
from ..solvers.loop import Callback, Model, weighted_sum
from ..solvers.stand_in import StandIn

# The columns of a step's weights: r/σ at the call before, at the call that comes, and its mean over
# the skipped calls between, then the last y and the newest predictions.
NOISE_BEFORE, NOISE_AFTER, NOISE_MEAN, LAST_STATE, NEWEST = range(5)
HISTORY = 5
TERMS = NEWEST + HISTORY

# Runs the user's sampler on a model, from x, with a callback, or silently with none.
Sampler = Callable[[Model, Tensor, Callback | None], Tensor]


class OtherCallsError(RuntimeError):
    """The sampler did not make the calls that a shortcut was fitted to."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Shortcut:
    """Of a sampler's `calls`, only those `kept` reach the model. The first always does.

    Each row of `weights` leads from a kept call to the next, or to the result. One more row gives
    the sampler's last prediction, which hosts offer beside the result.
    """

    calls: int
    kept: tuple[int, ...]
    weights: np.ndarray


def scales(sigmas: ArrayLike, first: float, flow: bool) -> Floats:
    """Returns the size of y at these sigmas. In this unit, a flow shift changes no weight."""
    share = signal_level(sigmas, flow) - signal_level(first, flow) * np.divide(sigmas, first)
    return np.maximum(np.abs(share), 1e-3)


class ShortcutRun:
    """Makes one run. Where `mask` is 0 the latent is covered, and the sampler's own x stands."""

    def __init__(
        self,
        shortcut: Shortcut,
        flow: bool,
        mask: Tensor | None,
        on_skip: Callable[[], object] = lambda: None,
    ) -> None:
        self.shortcut, self.flow, self.on_skip = shortcut, flow, on_skip
        self.covered = None if mask is None else mask == 0
        self.rows: list[list[float]] = shortcut.weights.tolist()
        self.call = self.step = -1
        self.first_sigma = 0.0
        # The last y in its own unit, then the newest predictions.
        self.terms: list[Tensor] = []
        # What the noise adds to each row that is under way.
        self.sums: list[Tensor] = []

    def sample(
        self, sampler: Sampler, model: Model, x: Tensor, last: float, callback: Callback | None
    ) -> Tensor:
        """`last` is the sigma at which the sampler ends."""
        held_back: list[dict[str, Any]] = []

        def answer(r: Tensor, sigma: Tensor, *arguments: Any, **named: Any) -> Tensor:
            state = self._state(r, float(sigma.reshape(-1)[0]))
            if state is None:
                self.on_skip()
            else:
                prediction = model(state, sigma, *arguments, **named)
                self.terms[1:] = [prediction, *self.terms[1:HISTORY]]
            newest = self.terms[1]
            return torch.zeros_like(newest) if self.covered is None else self._own(newest, 0.0)

        def report(step: dict[str, Any]) -> None:
            # Hosts take their denoised output from the last callback, so that waits for the end.
            if self.call == self.shortcut.calls - 1:
                held_back.append(step)
            elif callback is not None:
                callback(step | {"denoised": self.terms[1]} if self.terms else step)

        r = sampler(StandIn(model, answer), x, report if callback else None)
        if self.call != self.shortcut.calls - 1:
            raise OtherCallsError
        result = self._landed(r, self._sum(self.step, 0), last)
        if callback is not None:
            denoised = self._own(self.terms[1], self._sum(self.step + 1, 1).to(r.dtype))
            for step in held_back:
                callback(step | {"x": result, "denoised": denoised})
        return result

    def _state(self, r: Tensor, sigma: float) -> Tensor | None:
        """Returns x for the model, or None if this call is left out."""
        self.call += 1
        kept = (*self.shortcut.kept, self.shortcut.calls)
        if self.call == kept[-1] or sigma <= 0:
            raise OtherCallsError
        if self.call != kept[self.step + 1]:
            skipped = kept[self.step + 1] - kept[self.step] - 1
            for total, row in zip(self.sums, self.rows[self.step :], strict=False):
                if row[NOISE_MEAN]:
                    total.add_(r, alpha=row[NOISE_MEAN] / skipped / sigma)
            return None
        if self.call == 0:
            self.first_sigma, self.terms, state = sigma, [torch.zeros_like(r)], r
        else:
            y = self._sum(self.step, 0).add_(r, alpha=self.rows[self.step][NOISE_AFTER] / sigma)
            self.terms[0], state = y, self._landed(r, y, sigma)
        self.step += 1
        rows = self.rows[self.step : self.step + 1 + (self.call == kept[-2])]
        self.sums = [weighted_sum([row[NOISE_BEFORE] / sigma], [r]) for row in rows]
        return state

    def _sum(self, row: int, index: int) -> Tensor:
        return weighted_sum([1, *self.rows[row][LAST_STATE:]], [self.sums[index], *self.terms])

    def _landed(self, r: Tensor, y: Tensor, sigma: float) -> Tensor:
        scale = float(scales(sigma, self.first_sigma, self.flow))
        return self._own(r, weighted_sum([1, scale], [r, y]).to(r.dtype))

    def _own(self, covered: Tensor, elsewhere: Any) -> Tensor:
        if self.covered is None:
            return elsewhere
        return torch.where(self.covered.to(covered.device), covered, elsewhere)
