"""The Speed Up node. It joins a run through ComfyUI's own wrapper, and patches nothing global."""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass
from typing import Any

import comfy.utils
from comfy.patcher_extension import WrappersMP
from torch import Tensor

from ..sigmas.hosting import DEFAULT_SPEED, SPEEDS, RunOptions, SpeedUpOptions, sped_up
from . import inputs, status
from .description import describe_run
from .jobs import displayed
from .sampling import sampling_of

KEY = "optimized_sigmas_speed_up"
_CALIBRATION = f"{__package__}.calibration."


class SpeedUp:
    DESCRIPTION = (
        "Your own image in about half the model calls, from about 20 steps up. Distilled models "
        "save little: about 6 calls of 8, and 4 of 4. Each render says how far off it is."
    )
    SEARCH_ALIASES = inputs.aliases("speed up", "cache", "accelerate", "faster", "skip")
    FUNCTION = "patch"
    RETURN_TYPES = ("MODEL",)
    OUTPUT_TOOLTIPS = ("Link it to the main model input of the sampler or guider.",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        speeds = (
            "How close to stay: gentle is closest, and fast makes the fewest calls. off gives the "
            "ordinary image. So does learn, and later renders of this setting may be closer. "
            "calls and max_error overrule gentle, balanced and fast."
        )
        limit = (
            "Makes the fewest calls that keep the estimated distance from the ordinary image below "
            "this: 0.05 is 5% off. It overrules speed, calls overrules it, and 0 turns it off."
        )
        calls = "Makes exactly this many calls. It overrules speed and max_error. 0 turns it off."
        return {
            "required": {
                "model": inputs.link("MODEL", "The model, with its LoRAs and patches."),
                "speed": inputs.choice(SPEEDS, speeds, DEFAULT_SPEED),
            },
            "optional": {
                "calls": inputs.integer(0, 0, 10_000, calls),
                "max_error": inputs.number(0.0, 0.0, 1.0, 0.005, limit),
            },
            "hidden": {"node": "UNIQUE_ID"},
        }

    def patch(
        self,
        model: Any,
        speed: str,
        calls: int = 0,
        node: str | None = None,
        max_error: float = 0.0,
    ) -> tuple[Any]:
        earlier = model.get_wrappers(WrappersMP.OUTER_SAMPLE, KEY)
        overridden = tuple(one for each in earlier for one in (*each.overridden, each.node))
        options = SpeedUpOptions(speed=speed, calls=calls, max_error=max_error)
        patched = model.clone()
        patched.remove_wrappers_with_key(WrappersMP.OUTER_SAMPLE, KEY)
        wrapper = _Wrapper(options=options, node=node and displayed(node), overridden=overridden)
        patched.add_wrapper_with_key(WrappersMP.OUTER_SAMPLE, KEY, wrapper)
        return (patched,)


@dataclass(frozen=True, kw_only=True)
class _Wrapper:
    options: SpeedUpOptions
    node: str | None
    overridden: tuple[str | None, ...]

    def __call__(
        self, executor: Any, noise: Tensor, latent: Tensor, sampler: Any, *rest: Any, **named: Any
    ) -> Any:
        for node in self.overridden:
            status.tell("Another Speed Up further on acts, and this one does not.", node=node)
        if cause := _why_not(sampler):
            status.tell(f"Unchanged, because {cause}.", node=self.node)
            return executor(noise, latent, sampler, *rest, **named)
        shapes = named.get("latent_shapes") or ()
        noises = comfy.utils.unpack_latents(noise, shapes) if len(shapes) > 1 else [noise]
        return executor(noise, latent, self._around(sampler, noises), *rest, **named)

    def _around(self, sampler: Any, noises: list[Tensor]) -> Any:
        """Returns a copy of the user's sampler, with Speed Up around its function."""
        usual, named_sampler = sampler.sampler_function, RunOptions(sampler=_name_of(sampler))

        @functools.wraps(usual)
        def function(model: Any, x: Tensor, sigmas: Tensor, **named: Any) -> Tensor:
            try:
                arguments = named["extra_args"]
                run = describe_run(model, x, sigmas, arguments, noises, named_sampler, self.node)
                sampling = sampling_of(usual, model, x, sigmas, named)
            except (ValueError, TypeError, AttributeError, LookupError) as error:
                line = f"Unchanged, because this model or guider is not of a known kind ({error})."
                status.tell(line, True, self.node)
                return usual(model, x, sigmas, **named)
            return sped_up(self.options, run, sampling)

        ours = copy.copy(sampler)
        ours.sampler_function = function
        return ours


def _why_not(sampler: Any) -> str | None:
    if not hasattr(sampler, "sampler_function"):
        return "this sampler is not built as ComfyUI's are"
    if any(
        str(getattr(each.sampler_function, "__module__", "")).startswith(_CALIBRATION)
        for each in _nested(sampler)
    ):
        return "the calibrated sampler acts instead. Choose another sampler, or remove Speed Up"
    return None


def _nested(sampler: Any) -> list[Any]:
    """The sampler, and any that it wraps."""
    options = getattr(sampler, "extra_options", {}).values()
    inner = (each for each in options if hasattr(each, "sampler_function"))
    return [sampler, *(one for each in inner for one in _nested(each))]


def _name_of(sampler: Any) -> str:
    """With the settings that its node gave it, such as eta."""
    words = []
    for each in _nested(sampler):
        function = getattr(each.sampler_function, "func", each.sampler_function)
        options = getattr(each.sampler_function, "keywords", {}) | getattr(
            each, "extra_options", {}
        )
        words.append(getattr(function, "__name__", type(function).__name__).removeprefix("sample_"))
        plain = (item for item in options.items() if isinstance(item[1], str | int | float))
        words += [f"{name}={value}" for name, value in sorted(plain) if "seed" not in name]
    return " ".join(words)
