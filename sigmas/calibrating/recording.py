"""Records a run as it goes, whoever makes it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..checks import Floats
from ..learning.probe import Probe, Spectrum

# The vectors of every trajectory. A teacher may add a third of its own.
STATE, PREDICTION = range(2)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`sigmas` has each call of a run and then its end. `probes` is (vectors, sigmas, values)."""

    sigmas: Floats
    probes: Spectrum


class Recorder:
    def __init__(self, probe: Probe) -> None:
        self.probe = probe
        self.sigmas: list[float] = []
        self.calls: list[list[Spectrum]] = []

    def call(self, x: Tensor, sigma: Tensor) -> None:
        """Notes the state. This comes before the model is called, since that may write into x."""
        self.sigmas.append(float(sigma.reshape(-1)[0]))
        self.calls.append([self.probe(x)])

    def answer(self, *vectors: Tensor) -> None:
        self.calls[-1] += map(self.probe, vectors)

    def trajectory(self, result: Tensor, last_sigma: float) -> Trajectory:
        """At the end, the state is the result and the other vectors stay as they were."""
        calls = [*self.calls, [self.probe(result), *self.calls[-1][1:]]]
        return Trajectory(np.array([*self.sigmas, last_sigma]), np.stack(calls, axis=1))
