"""A forecast that corrects each gap afterwards, in the style of KalSea, on the network's output.

KalSea is an unreviewed draft, at github.com/shreeyut1905/KalSea-paper. It follows a damped trend
with a Kalman filter. When a real call ends a gap, it smooths the gap's values and runs the sampler
over them again, which costs no call.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
from torch import Tensor

Model = Callable[..., Tensor]
# From x and sigma to the base and the scale in: prediction = base + scale·output.
Form = Callable[[Tensor, Tensor], tuple[Any, Any]]


def damped_trend(outputs: Mapping[int, Tensor], step: int, times: Any, memory: float) -> Tensor:
    """Returns the expected output at `step`, if its slope forgets itself in `memory` of time.

    This is what the filter gives after the last output, and the smoother before it. With a short
    memory it holds the last output and joins the others by lines. With a long one it is a spline.
    """
    first, *later = outputs
    if not later:
        return outputs[first]
    # The covariance of an integrated Ornstein-Uhlenbeck process, from the first output on.
    since = (np.asarray(times)[[*later, step]] - times[first]) / memory
    s, t = since[:-1, None], since[None]
    covariance = 2 * np.minimum(s, t) + np.expm1(-s) + np.expm1(-t) - np.expm1(-np.abs(s - t))
    weights = np.linalg.lstsq(covariance[:, :-1], covariance[:, -1], rcond=None)[0]
    changes = (
        float(w) * (outputs[n] - outputs[first]) for w, n in zip(weights, later, strict=True)
    )
    return sum(changes, outputs[first])


class _Reached(Exception):
    """Ends a run of the sampler at the real call that it was to reach."""


def sample_with_corrected_gaps(
    sample: Callable[[Model], Tensor],
    model: Model,
    real: Collection[int],
    form: Form,
    trend: Callable[[Mapping[int, Tensor], int], Tensor],
) -> Tensor:
    """`sample` runs the sampler from its start, once for each real call and once for the result.

    That corrects a multistep sampler's history too. Only the calls in `real` reach `model`.
    """
    outputs: dict[int, Tensor] = {}
    settled: dict[int, Tensor] = {}

    def replay() -> Tensor:
        steps = count()

        def answer(x: Tensor, sigma: Tensor, **_: object) -> Tensor:
            step, (base, scale) = next(steps), form(x, sigma)
            if step in settled:
                return base + scale * settled[step]
            if step not in real:
                return base + scale * trend(outputs, step)
            outputs[step] = (model(x, sigma) - base) / scale
            settled.update({gap: trend(outputs, gap) for gap in range(len(settled), step)})
            settled[step] = outputs[step]
            raise _Reached

        return sample(answer)

    while True:
        with suppress(_Reached):
            return replay()
