"""Checks a plan on the real model: how far it lands, and how its predictions move on the way."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..checks import Floats
from ..learning.probe import Probe, Spectrum

# Further than this from its usual motion, the model is no longer the one that a plan was fitted
# to. benchmarks/carry_over measures it.
MOST_DRIFT = 0.7


def distance(result: Spectrum, target: Spectrum, weights: Floats, probe: Probe, row: int) -> float:
    """Returns the RMS difference in one row, with a weight for each band."""
    difference = (result - target) * weights[probe.bands]
    return float(np.sqrt(np.square(difference[probe.rows == row]).mean()))


class Motion:
    """`curve` has, for each call after the first, the log RMS change of the prediction."""

    def __init__(self, probe: Probe) -> None:
        self.probe = probe
        self.curve: list[float] = []
        self._last: Spectrum | None = None

    def note(self, prediction: Tensor) -> None:
        probe, last = self.probe, self._last
        self._last = probe(prediction)
        if last is not None:
            squares = np.bincount(probe.rows, np.square(self._last - last, dtype=np.float64))
            by_row = squares / np.bincount(probe.rows) / probe.openness**2
            self.curve.append(float((0.5 * np.log(by_row + 1e-12)).mean()))


def drift(curve: Sequence[float], usual: Sequence[float]) -> float:
    """Returns how far a run's motion lies from the fit's, or 0 if they cannot be compared."""
    if len(curve) != len(usual) or not len(curve) or not np.isfinite(curve).all():
        return 0.0
    return float(np.sqrt(np.square(np.subtract(curve, usual)).mean()))
