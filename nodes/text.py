"""The nodes that turn sigmas into text and back."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..sigmas import format_sigmas, parse_sigmas
from ..sigmas.text import FORMATS
from . import host, inputs


class SigmasToText:
    DESCRIPTION = "Writes sigmas for other packs, diffusers or a forum post."
    CATEGORY = inputs.CATEGORY
    FUNCTION = "write"
    RETURN_TYPES = ("STRING",)
    RETURN_NAMES = ("text",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "sigmas": inputs.link("SIGMAS", "Sigmas from any node."),
                "format": inputs.choice(FORMATS, "The diffusers formats need the model."),
            },
            "optional": {"model": inputs.link("MODEL", "The model that the sigmas are for.")},
        }

    def write(self, sigmas: Tensor, format: str, model: Any = None) -> tuple[str]:
        schedule = None if model is None else host.noise_schedule(host.sampling_of(model))
        return (format_sigmas(sigmas, format, schedule),)


class SigmasFromText:
    DESCRIPTION = "Reads sigmas from a list, a printed tensor or a spreadsheet column."
    CATEGORY = inputs.CATEGORY
    FUNCTION = "read"
    RETURN_TYPES = ("SIGMAS",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        example = "14.615, 2.289, 1.073, 0.589, 0.295, 0"
        tooltip = "The values as they are: end with 0 for a finished image."
        return {"required": {"text": inputs.text(example, tooltip, multiline=True)}}

    def read(self, text: str) -> tuple[Tensor]:
        return (parse_sigmas(text),)
