"""Lets calibration call the WebUI's denoiser without advancing or disturbing the user's run."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from modules import shared
from torch import Tensor

from ..sigmas.sampling import Model


@contextmanager
def trial_model(denoiser: Any, x: Tensor, extra_args: dict[str, Any]) -> Iterator[Model]:
    """A model of up to len(x) rows, on the first image's prompt as it stands at step 0."""
    state, step, text = shared.state, denoiser.step, shared.state.textinfo
    last_latent = getattr(denoiser.sampler, "last_latent", x)
    arguments = _for_first_image(extra_args, len(x))
    host_mode = torch.is_inference_mode_enabled()

    def model(rows: Tensor, sigma: Tensor) -> Tensor:
        denoiser.step = step
        # AUTOMATIC1111 moves weights and merges LoRAs inside a call. Done in inference mode,
        # that leaves tensors which it cannot change for the next image.
        with torch.inference_mode(host_mode), torch.no_grad():
            # Extensions have prepared their tensors for the job's batch size.
            filled = torch.arange(len(x)) % len(rows)
            return denoiser(rows[filled], sigma[filled], **arguments)[: len(rows)]

    try:
        yield model
    finally:
        denoiser.step, state.textinfo = step, text
        # After Interrupt the host returns one of these, which must not be a trial's image.
        denoiser.sampler.last_latent = state.current_latent = last_latent


def _for_first_image(extra_args: dict[str, Any], rows: int) -> dict[str, Any]:
    """A noise does not keep its row from call to call, so all rows get the same conditioning."""
    cond, uncond, image = (extra_args[name] for name in ("cond", "uncond", "image_cond"))
    cond = copy.copy(cond)
    cond.batch = cond.batch[:1] * rows
    return extra_args | {
        "cond": cond,
        "uncond": None if uncond is None else uncond[:1] * rows,
        "image_cond": image[[0] * len(image)] if isinstance(image, Tensor) else image,
    }
