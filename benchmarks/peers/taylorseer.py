"""TaylorSeer (Liu et al. 2025, arXiv 2503.06923), on the network's output: its "lite" form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

WARM_UP = 3


class Taylor:
    """k steps after a real pass, F ≈ Σᵢ kⁱ·Dᵢ / i!, where D₀ is that pass's output.

    Each Dᵢ₊₁ is the change in Dᵢ since the pass before, over the steps between them.
    """

    def __init__(self, order: int) -> None:
        self.order, self.last_pass = order, -1
        self.derivatives: list[Tensor] = []

    def note(self, step: int, output: Tensor) -> None:
        derivatives = [output]
        for earlier in self.derivatives[: self.order]:
            derivatives.append((derivatives[-1] - earlier) / (step - self.last_pass))
        self.derivatives, self.last_pass = derivatives, step

    def at(self, step: int) -> Tensor:
        gap = step - self.last_pass
        terms = [gap**i / math.factorial(i) * each for i, each in enumerate(self.derivatives)]
        return sum(terms[1:], terms[0])


class Forecaster:
    """Runs the network every `interval` steps, and extrapolates in between. A call is a step."""

    def __init__(self, interval: int, order: int) -> None:
        self.interval, self.series, self.step = interval, Taylor(order), -1

    def __call__(self, network: Callable[..., Tensor], *arguments: Any, **extra: Any) -> Tensor:
        self.step += 1
        if self.step < WARM_UP or self.step - self.series.last_pass >= self.interval:
            self.series.note(self.step, network(*arguments, **extra))
        return self.series.at(self.step)
