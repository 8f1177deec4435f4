"""The Speed Up node. It joins a run through ComfyUI's own wrapper, and patches nothing global."""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass
from typing import Any

import comfy.utils
from comfy.patcher_extension import WrappersMP
from torch import Tensor

from ..sigmas.hosting import (
    DEFAULT_SPEED,
    SPEEDS,
    Loop,
    Pace,
    RunOptions,
    Sampling,
    restoring,
    sped_up,
)
from . import host, inputs, status
from .description import describe_run

KEY = "optimized_sigmas_speed_up"
_CALIBRATION = f"{__package__}.calibration."


class SpeedUp:
    DESCRIPTION = (
        "Your own image in about half the model calls. It learns from your first two renders, "
        "and nothing else in the workflow changes."
    )
    SEARCH_ALIASES = inputs.aliases("speed up", "cache", "accelerate", "faster", "skip")
    FUNCTION = "patch"
    RETURN_TYPES = ("MODEL",)
    OUTPUT_TOOLTIPS = ("Link it wherever the model went.",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        counts = ", ".join(f"{name} {Pace(speed=name).wanted(20)}" for name in SPEEDS)
        return {
            "required": {
                "model": inputs.link("MODEL", "The model, with its LoRAs and patches."),
                "speed": inputs.choice(SPEEDS, f"Calls for 20 steps: {counts}.", DEFAULT_SPEED),
            },
            "optional": {
                "calls": inputs.integer(0, 0, 10_000, "Exactly this many calls. 0 follows speed.")
            },
            "hidden": {"node": "UNIQUE_ID"},
        }

    def patch(self, model: Any, speed: str, calls: int = 0, node: str | None = None) -> tuple[Any]:
        earlier = model.get_wrappers(WrappersMP.OUTER_SAMPLE, KEY)
        overridden = tuple(one for each in earlier for one in (*each.overridden, each.node))
        wrapper = _Wrapper(pace=Pace(speed=speed, calls=calls), node=node, overridden=overridden)
        patched = model.clone()
        others = patched.wrappers.get(WrappersMP.OUTER_SAMPLE, {})
        # Outermost, so that a run which is made again resets every other patch.
        patched.wrappers[WrappersMP.OUTER_SAMPLE] = {KEY: [wrapper]} | others | {KEY: [wrapper]}
        return (patched,)


@dataclass(frozen=True, kw_only=True)
class _Wrapper:
    pace: Pace
    node: str | None
    overridden: tuple[str | None, ...]

    def __call__(
        self,
        executor: Any,
        noise: Tensor,
        latent: Tensor,
        sampler: Any,
        sigmas: Tensor,
        mask: Tensor | None = None,
        callback: Any = None,
        disable: bool = False,
        *rest: Any,
        **named: Any,
    ) -> Any:
        for node in self.overridden:
            status.tell("Another Speed Up further on acts, and this one does not.", node=node)
        if cause := _why_not(sampler):
            status.tell(f"Unchanged, because {cause}.", node=self.node)
            return executor(noise, latent, sampler, sigmas, mask, callback, disable, *rest, **named)

        guider, original = executor.class_obj, sigmas.clone()
        attributes, conds = dict(vars(guider)), _copied(guider.conds)
        shapes, unused = named.get("latent_shapes") or (), [sigmas]
        noises = comfy.utils.unpack_latents(noise, shapes) if len(shapes) > 1 else [noise]

        def render(loop: Loop, is_shown: bool) -> Any:
            if not unused:
                vars(guider).update(attributes, conds=_copied(conds))
            ours = self._sampler(sampler, loop, noises)
            shown = (callback, disable) if is_shown else (None, True)
            hands_on = not is_shown and original[-1] > 0
            with restoring(*[host.guidance_state(guider)] if hands_on else []):
                levels = unused.pop() if unused else original.clone()
                return executor(noise, latent, ours, levels, mask, *shown, *rest, **named)

        return sped_up(self.pace, render)

    def _sampler(self, sampler: Any, loop: Loop, noises: list[Tensor]) -> Any:
        """The user's, with `loop` round its function."""
        usual = sampler.sampler_function

        @functools.wraps(usual)
        def function(
            model: Any, x: Tensor, sigmas: Tensor, extra_args: Any, callback: Any, **options: Any
        ) -> Tensor:
            asked = RunOptions(sampler=_name_of(sampler))
            try:
                run = describe_run(model, x, sigmas, extra_args, noises, asked, self.node)
            except (ValueError, TypeError, AttributeError, LookupError) as error:
                line = f"Unchanged, because this model or guider is not of a known kind ({error})."
                status.tell(line, True, self.node)
                return usual(model, x, sigmas, extra_args=extra_args, callback=callback, **options)
            # Samplers write into these, and the host then reads the sigmas that it handed over.
            unused, kept = [(sigmas, extra_args)], (sigmas.clone(), dict(extra_args))

            def sample(model: Any, x: Tensor, callback: Any) -> Tensor:
                levels, arguments = unused.pop() if unused else (kept[0].clone(), dict(kept[1]))
                named = options | ({} if callback else {"disable": True})
                return usual(
                    model, x, levels, extra_args=arguments, callback=callback or _unheard, **named
                )

            return loop(Sampling(run=run, sampler=sample, model=model, x=x, callback=callback))

        ours = copy.copy(sampler)
        ours.sampler_function = function
        return ours


def _unheard(_: object) -> None:
    """Some samplers take it for granted that there is a callback."""


def _copied(conds: dict[str, list[Any]]) -> dict[str, list[Any]]:
    return {role: [cond.copy() for cond in held] for role, held in conds.items()}


def _why_not(sampler: Any) -> str | None:
    if not hasattr(sampler, "sampler_function"):
        return "this sampler is not built as ComfyUI's are"
    if any(
        getattr(each.sampler_function, "__module__", "").startswith(_CALIBRATION)
        for each in _nested(sampler)
    ):
        return "the calibrated sampler acts instead"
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
