"""The running estimate: how far each image will land from the ordinary one.

The surrogate says how far a plan lands, and by how much each real call misses its forecast.
The real misses over those scale that distance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from .observing import Observer

# benchmarks/tuning/speed_up.py fits these. The error is the surrogate's `error_scale`, times the
# ratio of the misses to a power, times the surrogate's distance to a power. A model that misses
# more also spreads an error more, so the first power is above 1.
MISS_POWER, DISTANCE_POWER = 1.2, 0.84
# Until there is a miss, the ratio is this many times the first prediction's excess size,
# and no less than the second value if the sampler adds noise.
EXCESS_RATIO, NOISY_RATIO = 1.5, 1.0
# Each miss counts this many times as much as the one after it.
MEMORY = 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Each array has a value for each image of the batch, as a share of that image's RMS.

    `scale` turns the surrogate's distances into real ones. `drift` is what changes of guidance have
    cost so far, and `per_answer` what they put into each answer that is forecast.
    """

    scale: Floats
    drift: Floats
    per_answer: Floats

    @classmethod
    def of(cls, seen: Observer, expected_misses: Floats, sizes: Floats, scale: float) -> Estimate:
        """Returns the estimate for images of these RMS sizes."""
        if told := [call for call in seen.misses if expected_misses[call] > 0]:
            ratios = np.array([seen.misses[call] / expected_misses[call] for call in told])
            weights = MEMORY ** np.arange(len(told))[::-1]
            ratio = weights @ ratios / weights.sum() / sizes
        else:
            # The further a first prediction is beyond an image's size, the more has yet to change.
            excess = EXCESS_RATIO * max(seen.first_size - 1, 0)
            # Added noise is hard to forecast on any model, and a first gap that is too long shows.
            least = NOISY_RATIO if seen.sampler.adds_noise else 0.0
            ratio = np.full_like(sizes, max(excess, least) * seen.openness)
        return cls(
            scale=scale * ratio**MISS_POWER,
            drift=seen.drift.total / sizes,
            per_answer=seen.drift.per_answer / sizes,
        )

    def projected(self, distance: float, stake: float = 0.0) -> Floats:
        """Returns the error of a plan that lands so far off on the surrogate.

        `stake` is the weight in the result of the answers that it has yet to forecast.
        """
        of_guidance = np.hypot(self.drift, stake * self.per_answer)
        return np.hypot(self.scale * distance**DISTANCE_POWER, of_guidance)
