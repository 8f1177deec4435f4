"""The nodes that need no model call: optimised sigmas, their options, and the matching sampler."""

from __future__ import annotations

from typing import Any

import comfy.samplers
from torch import Tensor

from ..sigmas import NoiseSchedule, optimize_sigmas, split_sigmas
from ..sigmas.checks import MAX_ORDER, check_choice, check_order
from ..sigmas.noise.noise_schedule import NAMES
from ..sigmas.solvers.loop import DEFAULT_ORDER
from ..sigmas.solvers.plans import SOLVERS
from ..sigmas.solvers.polynomials import POLYNOMIALS
from ..sigmas.steps.options import OBJECTIVES, PRESETS, ROBUST, STARTS, Options, parse_order
from . import host, inputs, status
from .samplers import sample_optimized, sample_robust
from .size_shift import noise_schedule_for

OPTIONS = "OPTIMIZED_SIGMAS_OPTIONS"


def _step_inputs() -> dict[str, inputs.Input]:
    presets = (
        "robust suits any sampler. paper (latent models) and paper_pixel are the paper's, and "
        "need Optimized Sampler."
    )
    return {
        "steps": inputs.steps(),
        "denoise": inputs.denoise(),
        "preset": inputs.choice(PRESETS, presets, default=ROBUST),
    }


def _options_input() -> inputs.Input:
    return inputs.link(OPTIONS, "The paper's knobs. They replace the preset.")


def _sigmas(
    schedule: NoiseSchedule, steps: int, options: dict[str, Any] | None, **widgets: Any
) -> Tensor:
    sigmas = optimize_sigmas(schedule, steps, cache=host.cache(), **widgets, **(options or {}))
    return status.show_sigmas(sigmas)


class OptimizedSigmas:
    DESCRIPTION = "Time steps for few-step sampling, placed for this model's noise schedule."
    SEARCH_ALIASES = inputs.aliases("timesteps", "few steps", "robust", "align your steps")
    FUNCTION = "optimize"
    RETURN_TYPES: tuple[str, ...] = ("SIGMAS",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "model": inputs.link("MODEL", "The model that will sample, after any shift node."),
                **_step_inputs(),
            },
            "optional": {
                "options": _options_input(),
                "latent": inputs.link(
                    "LATENT", "Sets the shift from the size, for Flux, Flux.2, LTX and their kind."
                ),
            },
        }

    def optimize(
        self,
        model: Any,
        steps: int,
        options: dict[str, Any] | None = None,
        latent: dict[str, Any] | None = None,
        **widgets: Any,
    ) -> tuple[Tensor, ...]:
        return (_sigmas(noise_schedule_for(model, latent, steps), steps, options, **widgets),)


class FamilySigmas:
    DESCRIPTION = "Optimized sigmas for a named model family, for packs that have no MODEL to link."
    SEARCH_ALIASES = inputs.aliases("no model", "wrapper", "shift", "wan", "flux")
    FUNCTION = "optimize"
    RETURN_TYPES = ("SIGMAS",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "family": inputs.choice(NAMES, "For another flow model, pick flow and set shift."),
                "shift": inputs.number(
                    0.0, 0, 1000, 0.01, "A flow model's shift, as a factor. 0 is the family's own."
                ),
                **_step_inputs(),
            },
            "optional": {"options": _options_input()},
        }

    def optimize(
        self,
        family: str,
        shift: float,
        steps: int,
        options: dict[str, Any] | None = None,
        **widgets: Any,
    ) -> tuple[Tensor]:
        schedule = NoiseSchedule.named(family, shift=shift or None)
        return (_sigmas(schedule, steps, options, **widgets),)


class TwoModelSigmas(OptimizedSigmas):
    DESCRIPTION = "Optimized sigmas with a step on the sigma where a second model takes over."
    SEARCH_ALIASES = inputs.aliases("wan 2.2", "experts", "high noise", "refiner", "split")
    RETURN_TYPES = ("SIGMAS", "SIGMAS", "SIGMAS")
    RETURN_NAMES = ("high_sigmas", "low_sigmas", "all_sigmas")

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        declared = super().INPUT_TYPES()
        declared["required"]["boundary"] = inputs.number(
            0.875,
            0.001,
            1000,
            0.001,
            "Wan 2.2: 0.875 for text to video, 0.9 for image to video. SDXL's refiner: 0.571.",
        )
        return declared

    def optimize(
        self,
        model: Any,
        steps: int,
        options: dict[str, Any] | None = None,
        latent: dict[str, Any] | None = None,
        **widgets: Any,
    ) -> tuple[Tensor, ...]:
        (sigmas,) = super().optimize(model, steps, options, latent, **widgets)
        high, low = split_sigmas(sigmas, widgets["boundary"])
        status.show_sigmas(sigmas, f"The first model makes {max(len(high) - 1, 0)}.")
        return high, low, sigmas


class SigmasOptions:
    DESCRIPTION = "The paper's knobs, for Optimized Sigmas. The defaults are the preset `paper`."
    SEARCH_ALIASES = inputs.aliases("paper", "objective", "advanced")
    FUNCTION = "collect"
    RETURN_TYPES = (OPTIONS,)
    RETURN_NAMES = ("options",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        paper = Options()
        return {
            "required": {
                "p": inputs.number(
                    paper.p, 0, 8, 0.1, "2 suits latent models, and 1 pixel models."
                ),
                "start": inputs.choice(STARTS, "The steps that the optimizer starts from."),
                "order": inputs.text(
                    str(paper.order), "The highest order, or one for each step: 1, 2, 3, 2, 1."
                ),
                "polynomial": inputs.choice(POLYNOMIALS, "lagrange is UniPC's, taylor DPM++'s."),
                "objective": inputs.choice(
                    OBJECTIVES,
                    "released gave the paper's results. printed is its formula, which crowds "
                    "steps together. none leaves the start as it is.",
                ),
                "min_step": inputs.number(paper.min_step, 0, 10, 0.01, "The shortest step in λ."),
            }
        }

    def collect(self, order: str, **widgets: Any) -> tuple[dict[str, Any]]:
        options = {"order": parse_order(order), **widgets}
        status.show("These replace the preset.")
        return (options,)


class OptimizedSampler:
    DESCRIPTION = (
        "Our robust solver, UniPC, DPM-Solver++ or SciRE-Solver, at one model call a step."
    )
    SEARCH_ALIASES = inputs.aliases("sampler", "solver", "unipc", "dpm++", "robust")
    FUNCTION = "build"
    RETURN_TYPES = ("SAMPLER",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "solver": inputs.choice(
                    (*SOLVERS, ROBUST),
                    "robust follows the guidance. unipc_sharp is bh2 with a sharper last step.",
                    default=ROBUST,
                ),
                "order": inputs.integer(
                    DEFAULT_ORDER,
                    1,
                    MAX_ORDER,
                    "How many predictions each step uses. robust has its own.",
                ),
            },
            "optional": {
                "order_per_step": inputs.text(
                    "", "Replaces order if given, such as 1, 2, 3, 2, 1."
                ),
            },
        }

    def build(self, solver: str, order: int, order_per_step: str = "") -> tuple[Any]:
        if check_choice("solver", solver, (*SOLVERS, ROBUST)) == ROBUST:
            if order != DEFAULT_ORDER or order_per_step.strip():
                status.tell("The solver robust has its own orders; pick another one to set them.")
            else:
                status.show("The solver robust, with its own orders.")
            return (comfy.samplers.KSAMPLER(sample_robust),)
        options = {"solver": solver, "order": parse_order(order_per_step) or check_order(order)}
        status.show(f"The solver {solver}, at order {order_per_step.strip() or order}.")
        return (comfy.samplers.KSAMPLER(sample_optimized, options),)
