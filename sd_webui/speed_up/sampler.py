"""Wraps the function of one sampler object, which lives no longer than its job."""

from __future__ import annotations

import functools
from typing import Any

from torch import Tensor

from ...sigmas.checks import is_out_of_memory
from ...sigmas.hosting import LEARN, SpeedUpOptions, sped_up
from .. import names
from .description import describe_pass
from .report import say
from .sampling import sampling_of


def speed_up_sampler(p: Any, options: SpeedUpOptions) -> None:
    sampler, usual = p.sampler, getattr(p.sampler, "func", None)
    if not callable(usual):
        return say(p, "Unchanged, because this sampler is not built as the WebUI's are.")
    if sampler.config.name == names.CALIBRATED:
        return say(p, f"Unchanged, because the sampler {names.CALIBRATED} acts instead.")
    # Forge announces a hires pass twice, and img2img keeps its sampler for every batch.
    if hasattr(usual, "is_sped_up"):
        return None

    # The host reads the signature, to know what to pass.
    @functools.wraps(usual)
    def function(denoiser: Any, x: Tensor, **named: Any) -> Tensor:
        try:
            run = describe_pass(denoiser, x, named, functools.partial(say, p))
            sampling = sampling_of(usual, denoiser, x, named)
            if options.speed == LEARN:
                _ = run.identity  # by the end of the pass a refiner may have replaced the model
        except Exception as error:
            if is_out_of_memory(error):
                raise
            say(p, f"Unchanged, because the job could not be read ({error!r}).")
            return usual(denoiser, x, **named)
        return sped_up(options, run, sampling)

    vars(function)["is_sped_up"] = True
    sampler.func = function
    return None
