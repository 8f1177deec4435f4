"""Wraps the function of one sampler object, which lives no longer than its job."""

from __future__ import annotations

import functools
from typing import Any

from torch import Tensor

from ...sigmas.hosting import Pace, is_out_of_memory, sped_up
from .. import host, infotext, names
from .description import describe_pass
from .repeating import Pass


def speed_up_sampler(p: Any, pace: Pace) -> None:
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
        lines: list[str] = []

        def tell(line: str, is_warning: bool) -> None:
            lines.append(line)
            host.log(_titled(p, line))

        try:
            run = describe_pass(denoiser, x, named, tell)
            job = Pass(usual, denoiser, x, named, run)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            say(p, f"Unchanged, because the job could not be read ({error!r}).")
            return usual(denoiser, x, **named)
        result = sped_up(pace, job.render)
        # A comment cannot be taken back, and only the last line is true of the finished image.
        if lines:
            host.comment(p, _titled(p, lines[-1]))
            infotext.record_result(p, lines[-1])
        return result

    vars(function)["is_sped_up"] = True
    sampler.func = function
    return None


def say(p: Any, line: str) -> None:
    host.note(p, _titled(p, line))
    infotext.record_result(p, line)


def _titled(p: Any, line: str) -> str:
    return f"Speed Up{' in hires fix' * p.is_hr_pass}: {line}"
