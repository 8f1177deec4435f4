"""All that a plan needs to know of a run: the inner products of its vectors, band by band."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from ..checks import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Statistics:
    """Of an ordinary run with N calls, on the surrogate or on a real network.

    The vectors are the N predictions, followed by the N states if the sampler adds noise. `grams`
    is (bands, vectors, vectors), and its sum over bands is the mean product of two vectors. The
    other arrays are (bands,): the power that sets how the network responds to a change of x, and
    the weight of an error in the image.
    """

    grams: Floats
    power: Floats
    emphasis: Floats

    def scaled(self, factor: float) -> Statistics:
        """Returns statistics in which every error is `factor` times as large."""
        return replace(self, grams=self.grams * factor**2)

    def __add__(self, other: Statistics) -> Statistics:
        """Pools two, by taking the bands of both."""
        names = (each.name for each in fields(self))
        return Statistics(
            **{name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in names}
        )
