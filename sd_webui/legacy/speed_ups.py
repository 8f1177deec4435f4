"""A speed-up of format 3 leaves out whole model calls, and starts again if it has to give up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from ...sigmas.hosting import Snapshot
from ..describing import model


def pass_over_a_call(denoiser: Any) -> None:
    """Keeps the count that prompt edits go by, and the noise that Forge draws under a mask."""
    denoiser.step += 1
    if denoiser.mask is not None and model.patcher() is not None:
        torch.randn_like(denoiser.init_latent)


def rewinder(denoiser: Any) -> Callable[[], None]:
    """Returns a function that puts back that count, and the generators of the job's noise."""
    held = denoiser.p.rng.generators
    states = [(one, one.get_state()) for one in held if isinstance(one, torch.Generator)]
    # The generators of the random source NV are plain objects with a counter.
    counters = Snapshot([denoiser.p.rng], lambda _: False)

    def rewind() -> None:
        denoiser.step = 0
        counters.restore()
        for generator, state in states:
            generator.set_state(state)

    return rewind
