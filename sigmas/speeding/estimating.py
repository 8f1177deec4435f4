"""The running estimate: how far each image will land from the ordinary one.

The surrogate says what each gap between real calls costs, and by how much the call that ends it
misses its forecast. The real miss over the expected one scales that cost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from .observing import Observer
from .planning import Expectation

# benchmarks/tuning/speed_up.py fits these. Real errors are this many times the scaled surrogate's.
ESTIMATE_SCALE = 0.7
# For the gaps to come, each miss counts this many times as much as the one after it.
MEMORY = 0.7
# Of what a change of guidance does to x between real calls, about this share is an error.
GUIDANCE_CHANGE_SHARE = 0.35


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Each array has a value for each image of the batch, as a share of that image's RMS.

    `spent` is the error that making every remaining call would leave. `scale` turns the
    surrogate's distances into real ones, and `per_forecast` is what guidance adds with each call
    that is left out.
    """

    spent: Floats
    scale: Floats
    per_forecast: Floats

    @classmethod
    def of(cls, seen: Observer, expected: Expectation, call: int, sizes: Floats) -> Estimate | None:
        """Returns the estimate at the end of `call`, for images of these RMS sizes."""
        told = [each for each in seen.misses if expected.misses[each] > 0]
        if not told:
            return None
        ratios = np.array([seen.misses[each] / expected.misses[each] for each in told])
        weights = MEMORY ** np.arange(len(told))[::-1]
        scale = np.exp(weights @ np.log(ratios) / weights.sum())
        variances = expected.variances[: call + 1]
        # A gap that ended with no miss to show counts as those to come do.
        gaps = variances[told] @ ratios**2 + np.delete(variances, told).sum() * scale**2
        spent = np.hypot(ESTIMATE_SCALE * np.sqrt(gaps), GUIDANCE_CHANGE_SHARE * seen.drift)
        return cls(
            spent=spent / sizes,
            scale=ESTIMATE_SCALE * scale / sizes,
            per_forecast=GUIDANCE_CHANGE_SHARE * seen.latest_drift / sizes,
        )

    def projected(self, variance: float, forecasts: int) -> Floats:
        """Returns the final error, if the rest adds this variance on the surrogate."""
        coming = max(variance, 0) * self.scale**2 + (forecasts * self.per_forecast) ** 2
        return np.sqrt(self.spent**2 + coming)
