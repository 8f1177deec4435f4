"""The nodes that turn sigmas into text and back."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..sigmas import NoiseSchedule, format_sigmas, parse_sigmas
from ..sigmas.text.lists import FORMATS, VALUES, doubts_about
from . import host, inputs, status


def _noise_schedule(model: Any) -> NoiseSchedule | None:
    return None if model is None else host.noise_schedule(host.sampling_of(model))


class SigmasToText:
    DESCRIPTION = "Writes sigmas for other packs, diffusers or a forum post."
    SEARCH_ALIASES = inputs.aliases("export", "string", "diffusers", "timesteps")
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
        schedule = _noise_schedule(model)
        text = format_sigmas(sigmas, format, schedule)
        status.show(f"Wrote the sigmas as {format}.")
        if format == "diffusers_sigmas" and schedule is not None and schedule.flow:
            status.tell(
                "Give the diffusers scheduler this model's shift, and switch off its "
                "shift_terminal and use_dynamic_shifting. The format diffusers_code does that."
            )
        return (text,)


class SigmasFromText:
    DESCRIPTION = "Reads sigmas or timesteps from a list, a printed tensor, a log line or a table."
    SEARCH_ALIASES = inputs.aliases("custom", "manual", "paste", "timesteps", "import")
    FUNCTION = "read"
    RETURN_TYPES = ("SIGMAS",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        example = "14.615, 2.289, 1.073, 0.589, 0.295, 0"
        tooltip = "The values as they are: end with 0 for a finished image."
        return {
            "required": {"text": inputs.text(example, tooltip, multiline=True)},
            "optional": {
                "model": inputs.link("MODEL", "Checks the sigmas' range, and converts timesteps."),
                "values": inputs.choice(
                    VALUES, "Timesteps go from 1,000 to 0, and need the model."
                ),
            },
        }

    def read(self, text: str, model: Any = None, values: str = "sigmas") -> tuple[Tensor]:
        schedule = _noise_schedule(model)
        sigmas = status.show_sigmas(parse_sigmas(text, schedule, values))
        if doubts := doubts_about(text, sigmas, schedule, values):
            status.tell(" ".join(doubts), is_warning=True)
        return (sigmas,)
