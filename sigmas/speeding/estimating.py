"""Estimates how far a sped-up render is off, from how its real calls met their forecasts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..checks import Floats
from ..learning.least_squares import ridge_solve
from ..learning.probe import GOLDEN_RATIO, Latent
from ..solvers.loop import weighted_sum
from .plan import Plan
from .reading import LinearSampler

# benchmarks/tuning/speed_up.py checks these two. Real errors are this many times the surrogate's.
ESTIMATE_SCALE = 0.7
# Of what a sudden change of guidance does to x, about this share is missed.
JOLT_SHARE = 0.35
_VALUES = 1 << 13


def spread_places(size: int, device: torch.device) -> Tensor:
    """Returns indices into a flat latent that reach every row, channel, frame and place alike."""
    spread = np.sort(np.arange(_VALUES) * GOLDEN_RATIO % 1) * size
    return torch.from_numpy((spread if size > _VALUES else np.arange(size)).astype(np.int64)).to(
        device
    )


@dataclass(frozen=True)
class _Call:
    """Samples of one call. `answers` is (prompts, values), and so is `misses` at a real call."""

    answers: Tensor
    misses: Tensor | None
    guided: Tensor


class Estimator:
    """It keeps a few thousand values of each call, and reads none back until the end."""

    def __init__(
        self, plan: Plan, sampler: LinearSampler, latent: Latent, device: torch.device
    ) -> None:
        self.plan, self.sampler = plan, sampler
        self._places = spread_places(math.prod(latent.shape), device)
        self._latent = latent
        self._noted: list[tuple[Tensor, Tensor | None]] = []
        self._calls: dict[int, _Call] = {}

    def sample(self, latent: Tensor) -> Tensor:
        return latent.detach().reshape(-1)[self._places.to(latent.device)].float()

    def note(self, answer: Tensor, miss: Tensor | None) -> None:
        """Notes one prompt's answer, and the sampled miss of its forecast if that is known."""
        self._noted.append((self.sample(answer), miss))

    def end_call(self, call: int, guided: Tensor) -> None:
        if self._noted:
            answers = torch.stack([answer for answer, _ in self._noted])
            misses = [miss for _, miss in self._noted if miss is not None]
            known = torch.stack(misses) if len(misses) == len(answers) else None
            self._calls[call] = _Call(answers, known, self.sample(guided))
        self._noted = []

    def as_guided(self, number: int, changes: Sequence[Tensor]) -> Tensor:
        """Returns about what guidance and the mask make of a change to each prompt's answer."""
        others = _Guidance.of(*self._open_values(self._calls[number])).scales[1:]
        guided = weighted_sum([1 - others.sum(), *others.tolist()], changes)
        mask = self._latent.covering_mask
        return guided if mask is None else guided * mask.to(guided.device)

    def error(self, result: Tensor) -> float | None:
        """Returns the RMS distance from the ordinary latent, as a share of the latent's RMS."""
        size = _rms(_floats(self.sample(result)))
        if not 0 < size < math.inf:
            return None
        estimates, jolts, swelling, usual_gain = [], [], 0.0, 1.0
        before: _Guidance | None = None
        for number, call in self._calls.items():
            terms, guided = self._open_values(call)
            guidance = _Guidance.of(terms, guided)
            if call.misses is not None and (weight := self.plan.error_per_miss[number]):
                miss = np.append(1, guidance.scales[1:]) @ _terms(call.misses)
                estimates.append(weight * _rms(self._mask * miss))
            step = (
                self.sampler.response[number + 1, number] * (len(guided) / len(self._mask)) ** 0.5
            )
            if before is None:
                usual_gain = max(usual_gain, guidance.scales[0])
            elif number < self.plan.calls - 1:
                # A sudden change of guidance moves x as no forecast expects, unless it comes last.
                jolts.append(JOLT_SHARE * step * _rms(guided - before.applied_to(terms)))
            # Guidance that divides by x less the prediction, as CFG-Zero* does, is misled by a
            # forecast at a low sigma, and then enlarges the image itself.
            swelling += step * max(guidance.scales[0] - usual_gain, 0) * _rms(terms[0])
            before = guidance
        if not estimates:
            return None
        # The mean of the roots lets no single call, however far it missed, decide the figure.
        error = math.hypot(ESTIMATE_SCALE * np.sqrt(estimates).mean() ** 2, *jolts, swelling) / size
        return error if math.isfinite(error) else None

    @cached_property
    def _mask(self) -> Floats:
        mask, shape = self._latent.covering_mask, self._latent.shape
        return (
            np.ones(len(self._places)) if mask is None else _floats(self.sample(mask.expand(shape)))
        )

    def _open_values(self, call: _Call) -> tuple[Floats, Floats]:
        """Returns the answers' `_terms` and the guided answer, where the mask is mostly open."""
        is_open = self._mask > self._mask.max() / 2
        return _terms(call.answers)[:, is_open], _floats(call.guided)[is_open]


@dataclass(frozen=True)
class _Guidance:
    """What guidance made of one call's answers: a sum of their `_terms`, and what that leaves.

    Guidance may keep state, so it cannot be run again to see what it would make of others.
    """

    scales: Floats
    remainder: Floats

    @classmethod
    def of(cls, terms: Floats, guided: Floats) -> _Guidance:
        terms, guided = np.nan_to_num(terms), np.nan_to_num(guided)
        scales = ridge_solve(terms @ terms.T, terms @ guided, 1e-6)
        return cls(scales, guided - scales @ terms)

    def applied_to(self, terms: Floats) -> Floats:
        shared = min(len(terms), len(self.scales))
        return self.scales[:shared] @ terms[:shared] + self.remainder


def _terms(by_prompt: Tensor) -> Floats:
    """Returns the first prompt's values, and each other prompt's difference from them."""
    values = _floats(by_prompt)
    return np.vstack([values[0], values[1:] - values[0]])


def _rms(values: Floats) -> float:
    return float(np.linalg.norm(values)) / math.sqrt(max(len(values), 1))


def _floats(values: Tensor) -> Floats:
    return values.cpu().double().numpy()
