"""The calls that we plan at Flux's size and sigmas, beside those that others found on Flux."""

from __future__ import annotations

import numpy as np

from optimized_sigmas.sigmas.speeding.options import SpeedUpOptions
from optimized_sigmas.sigmas.speeding.planning import Problem, first_calls, flow_euler
from optimized_sigmas.sigmas.speeding.surrogate import GUIDED, NOISY, octaves_of

from ..reports.tables import marked

STEPS, SHIFT, LATENT = 50, 3.16, (16, 128, 128)
# On FLUX.1-dev, as listed by github.com/nanguoyu/Golden-Path-Hypothesis: two hill climbs,
# BudCache, MeanCache, DPCache and SeaCache.
PUBLISHED_CALLS = np.array(
    [
        (0, 1, 2, 3, 4, 6, 8, 10, 14, 19, 30, 43, 49),
        (0, 1, 2, 3, 4, 5, 7, 10, 16, 24, 32, 43, 49),
        (0, 1, 2, 3, 4, 6, 11, 15, 21, 29, 39, 45, 49),
        (0, 1, 2, 3, 4, 6, 9, 13, 18, 25, 34, 43, 49),
        (0, 1, 2, 4, 7, 12, 19, 24, 30, 36, 41, 45, 49),
        (0, 1, 2, 4, 6, 9, 13, 18, 25, 33, 41, 47, 49),
    ]
)


def flux() -> str:
    """A distance is the mean, over two sets' first, second and later calls, in steps."""
    problem = Problem(
        sampler=flow_euler(STEPS, SHIFT),
        octaves=octaves_of(LATENT),
        flow=True,
        surrogates=(GUIDED, NOISY),
    )
    sets, count = PUBLISHED_CALLS.shape
    ours = first_calls(problem, SpeedUpOptions(calls=count))
    distance = np.abs(PUBLISHED_CALLS - ours).mean()
    theirs = [np.abs(PUBLISHED_CALLS - each).mean() * sets / (sets - 1) for each in PUBLISHED_CALLS]
    return (
        f"**At Flux's size and sigmas**, the guided constants keep steps "
        f"{', '.join(map(str, ours))} of {STEPS}, on average "
        f"{marked(f'{distance:.1f}', distance > max(theirs))} steps from six "
        "[published sets](https://github.com/nanguoyu/Golden-Path-Hypothesis), which differ by "
        f"{min(theirs):.1f} to {max(theirs):.1f}."
    )
