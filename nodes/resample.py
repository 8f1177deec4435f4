"""The Resample Sigmas node."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..sigmas import resample_sigmas
from . import host, inputs, status


def are_flow(model: Any, *sigmas: Tensor) -> bool:
    """By the model if there is one. Only a flow model's sigmas start at exactly 1."""
    if model is not None:
        return host.is_flow(host.sampling_of(model))
    return max(max(each.tolist(), default=0) for each in sigmas) == 1


class ResampleSigmas:
    DESCRIPTION = "The same curve of sigmas at another step count, between the same ends."
    SEARCH_ALIASES = inputs.aliases("interpolate", "resize", "stretch")
    FUNCTION = "resample"
    RETURN_TYPES = ("SIGMAS",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "sigmas": inputs.link("SIGMAS", "Sigmas from any node."),
                "steps": inputs.steps(),
            },
            "optional": {
                "model": inputs.link("MODEL", "Tells a flow model whose sigmas start below 1.")
            },
        }

    def resample(self, sigmas: Tensor, steps: int, model: Any = None) -> tuple[Tensor]:
        if len(sigmas) == 0:  # denoise 0
            return (status.show_sigmas(sigmas.clone()),)
        return (status.show_sigmas(resample_sigmas(sigmas, steps, are_flow(model, sigmas))),)
