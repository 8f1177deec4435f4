"""The nodes that need no model call: optimised sigmas, their options, and the matching sampler."""

from __future__ import annotations

from typing import Any

import comfy.samplers
from torch import Tensor

from ..sigmas import split_sigmas
from ..sigmas.checks import MAX_ORDER, check_choice, check_order
from ..sigmas.options import OBJECTIVES, PRESETS, STARTS, Options, parse_order
from ..sigmas.sampling import DEFAULT_ORDER
from ..sigmas.solvers import SOLVERS
from ..sigmas.weights import POLYNOMIALS
from . import host, inputs
from .samplers import sample_optimized, sigmas_for

OPTIONS = "OPTIMIZED_SIGMAS_OPTIONS"


class OptimizedSigmas:
    DESCRIPTION = "Time steps optimized for this model's noise schedule (Xue et al., CVPR 2024)."
    CATEGORY = inputs.CATEGORY
    FUNCTION = "optimize"
    RETURN_TYPES: tuple[str, ...] = ("SIGMAS",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "model": inputs.link("MODEL", "The model that will sample, after any shift node."),
                "steps": inputs.steps(8),
                "denoise": inputs.denoise(),
                "preset": inputs.choice(
                    PRESETS, "paper for latent models, paper_pixel for pixels."
                ),
            },
            "optional": {
                "options": inputs.link(OPTIONS, "The paper's knobs. They replace the preset's."),
            },
        }

    def optimize(
        self, model: Any, steps: int, options: dict[str, Any] | None = None, **widgets: Any
    ) -> tuple[Tensor, ...]:
        return (sigmas_for(host.sampling_of(model), steps, **widgets, **(options or {})),)


class TwoModelSigmas(OptimizedSigmas):
    DESCRIPTION = "Optimized sigmas with a step on the sigma where a second model takes over."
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
        self, model: Any, steps: int, options: dict[str, Any] | None = None, **widgets: Any
    ) -> tuple[Tensor, ...]:
        (sigmas,) = super().optimize(model, steps, options, **widgets)
        return *split_sigmas(sigmas, widgets["boundary"]), sigmas


class SigmasOptions:
    DESCRIPTION = "The paper's knobs, for Optimized Sigmas. The defaults are the preset `paper`."
    CATEGORY = inputs.CATEGORY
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
        return ({"order": parse_order(order), **widgets},)


class OptimizedSampler:
    DESCRIPTION = (
        "UniPC, DPM-Solver++ or SciRE-Solver at one model call a step, for flow models too."
    )
    CATEGORY = inputs.CATEGORY
    FUNCTION = "build"
    RETURN_TYPES = ("SAMPLER",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "solver": inputs.choice(SOLVERS, "unipc_sharp is bh2 with a sharper last step."),
                "order": inputs.integer(
                    DEFAULT_ORDER, 1, MAX_ORDER, "How many predictions each step uses."
                ),
            },
            "optional": {
                "order_per_step": inputs.text(
                    "", "Replaces order if given, such as 1, 2, 3, 2, 1."
                ),
            },
        }

    def build(self, solver: str, order: int, order_per_step: str = "") -> tuple[Any]:
        options = {
            "solver": check_choice("solver", solver, SOLVERS),
            "order": parse_order(order_per_step) or check_order(order),
        }
        return (comfy.samplers.KSAMPLER(sample_optimized, options),)
