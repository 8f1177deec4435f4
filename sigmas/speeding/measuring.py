"""Tells the real distance, when the ordinary render follows a sped-up one of the same seed."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .observing import sample
from .outcome import percent_off

# The latest sped-up runs. They only ever add a sentence, and never change an image.
_sped_up: deque[tuple[RunRecognizer, Tensor, int]] = deque(maxlen=8)


def relative_distance(latents: Sequence[Tensor], references: Sequence[Tensor]) -> float:
    """Returns "% off" as a share: the RMS difference over the references' RMS, in all parts."""
    pairs = [(a.float(), b.float()) for a, b in zip(latents, references, strict=True)]
    difference = math.hypot(*(float((a - b).norm()) for a, b in pairs))
    return difference / max(math.hypot(*(float(b.norm()) for _, b in pairs)), 1e-30)


class RunRecognizer:
    """Knows a run again by its `setting`, its start and its first prediction."""

    def __init__(self, setting: Hashable) -> None:
        self.setting = setting
        self._opening: list[Tensor] = []

    def note(self, latent: Tensor) -> None:
        """Takes each call's state and then its prediction, and keeps those of the first."""
        if len(self._opening) < 2:
            self._opening.append(_sample(latent))

    def remember(self, result: Tensor, calls: int) -> None:
        _sped_up.append((self, _sample(result), calls))

    def compared_with_sped_up(self, result: Tensor) -> tuple[str, ...]:
        """Returns a sentence on the latest sped-up run that began as this ordinary one did."""
        for other, sped_up, calls in reversed(list(_sped_up)):  # other threads may append
            pairs = zip(other._opening, self._opening, strict=False)
            is_alike = (relative_distance([theirs], [ours]) < 1e-4 for theirs, ours in pairs)
            if other.setting == self.setting and all(is_alike):
                off = percent_off(relative_distance([sped_up], [_sample(result)]))
                return (f"This seed in {calls} calls was {off}.",)
        return ()


def _sample(latent: Tensor) -> Tensor:
    return torch.from_numpy(sample(latent))
