"""Estimates how far a sped-up render is off, from how its real calls met their forecasts."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..checks import Floats
from ..learning.least_squares import ridge_solve
from ..learning.probe import Latent
from .plan import Plan

_VALUES = 1 << 14
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def spread_places(size: int, device: torch.device) -> Tensor:
    """Returns indices into a flat latent that reach every row, channel, frame and place alike."""
    spread = np.sort(np.arange(_VALUES) * _GOLDEN_RATIO % 1) * size
    return torch.from_numpy((spread if size > _VALUES else np.arange(size)).astype(np.int64)).to(
        device
    )


class Estimator:
    """It keeps a few thousand values of each real call, and reads none back until the end."""

    def __init__(self, plan: Plan, latent: Latent, device: torch.device) -> None:
        self.plan, self._places = plan, spread_places(math.prod(latent.shape), device)
        mask = latent.covering_mask
        self._mask = None if mask is None else self.sample(mask.expand(latent.shape))
        self._answers: list[Tensor] = []
        self._misses: list[Tensor] = []
        self._calls: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def sample(self, latent: Tensor) -> Tensor:
        return latent.detach().reshape(-1)[self._places.to(latent.device)].float()

    def note(self, answer: Tensor, miss: Tensor) -> None:
        """Notes one prompt's answer at a real call, and the sampled miss of its forecast."""
        self._answers.append(self.sample(answer))
        self._misses.append(miss)

    def end_call(self, call: int, guided: Tensor) -> None:
        if self._answers:
            stacked = torch.stack(self._answers), torch.stack(self._misses)
            self._calls[call] = *stacked, self.sample(guided)
        self._answers, self._misses = [], []

    def error(self, result: Tensor) -> float | None:
        """Returns the RMS distance from the ordinary latent, as a share of the latent's RMS."""
        mask = np.ones(len(self._places)) if self._mask is None else _floats(self._mask)
        sampled = {call: [_floats(each) for each in noted] for call, noted in self._calls.items()}
        size = math.sqrt(np.square(_floats(self.sample(result))).mean())
        if not sampled or not size or not all(np.isfinite(n[1]).all() for n in sampled.values()):
            return None
        weights = self.plan.error_per_miss
        parts = [weights[call] * _guided_miss(*noted, mask) for call, noted in sampled.items()]
        error = math.hypot(*parts) / size
        return error if math.isfinite(error) else None


def _guided_miss(answers: Floats, misses: Floats, guided: Floats, mask: Floats) -> float:
    """Returns the RMS miss after guidance. `answers` and `misses` are (prompts, values).

    Guidance may keep state, so it cannot be run again on the forecasts. It is taken as the sum of
    differences between prompts that best explains its result.
    """
    miss, is_open = misses[0], mask > mask.max() / 2
    if len(answers) > 1 and is_open.any():
        terms = np.vstack([answers[0], answers[1:] - answers[0]])[:, is_open]
        scales = ridge_solve(terms @ terms.T, terms @ guided[is_open], 1e-4)
        miss = miss + scales[1:] @ (misses[1:] - miss)
    return math.sqrt(np.square(mask * miss).mean())


def _floats(values: Tensor) -> Floats:
    return values.cpu().double().numpy()
