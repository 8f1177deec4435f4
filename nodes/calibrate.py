"""The Calibrate Sampler node."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import comfy.sample
import comfy.samplers
from torch import Tensor

from ..sigmas import Calibration, calibration_to_text
from ..sigmas.calibration.effort import EFFORTS, MAX_CALIBRATED_STEPS
from ..sigmas.sampling import Model
from . import host, inputs
from .calibrated import as_sampler, obtain_calibration, run_obstacle, setting_of
from .samplers import sigmas_for

_MORE_PROMPTS = ("prompt_2", "prompt_3", "prompt_4")


class Calibrate:
    DESCRIPTION = "Fits the sigmas and the sampler to this model once, and caches them on disk."
    CATEGORY = inputs.CATEGORY
    FUNCTION = "calibrate"
    RETURN_TYPES = ("SAMPLER", "SIGMAS", "STRING", "STRING")
    RETURN_NAMES = ("sampler", "sigmas", "report", "text")
    OUTPUT_TOOLTIPS = (
        "Works with this node's sigmas only.",
        "Link these beside the sampler.",
        "The error before and after, and the cost.",
        "The whole calibration, for Calibration from Text.",
    )

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        budgets = ", ".join(f"{name} {effort.budget(5):,}" for name, effort in EFFORTS.items())
        prompt = inputs.link("CONDITIONING", "One more positive prompt to fit on.")
        return {
            "required": {
                "guider": inputs.link("GUIDER", "The model, guidance and a typical prompt."),
                "latent": inputs.link("LATENT", "The latent that you will sample."),
                "steps": inputs.steps(5, MAX_CALIBRATED_STEPS),
                "effort": inputs.choice(
                    EFFORTS, f"Model evaluations at 5 steps, at most: {budgets}.", "default"
                ),
            },
            "optional": {"denoise": inputs.denoise(), **dict.fromkeys(_MORE_PROMPTS, prompt)},
        }

    def calibrate(
        self,
        guider: Any,
        latent: dict[str, Any],
        steps: int,
        effort: str,
        denoise: float = 1.0,
        **prompts: Any,
    ) -> tuple[Any, Tensor, str, str]:
        if denoise <= 0:
            raise ValueError("denoise is 0, which leaves no steps to calibrate; raise it.")
        if latent.get("noise_mask") is not None:
            raise ValueError(
                "The latent has a mask, and masked runs cannot use a calibration. "
                "Use Optimized Sigmas and Optimized Sampler for inpainting."
            )
        prompts = {name: prompt for name, prompt in prompts.items() if prompt is not None}
        # ComfyUI prepares every prompt that the guider holds. The user's guider stays as it is.
        guider = copy.copy(guider)
        guider.original_conds = dict(guider.original_conds)
        guider.inner_set_conds(prompts)
        found: list[Calibration] = []

        def inside_run(model: Any, x: Tensor, sigmas: Tensor, extra_args: Any, **_: Any) -> Tensor:
            if obstacle := run_obstacle(model, extra_args):
                raise ValueError(f"Cannot calibrate, because {obstacle}. Link a guider without it.")
            setting = replace(setting_of(model, x, sigmas, effort), prompts=1 + len(prompts))
            models = [model, *(_with_prompt(model, name) for name in prompts)]
            found.append(obtain_calibration(model, x, setting, extra_args, models))
            return x

        samples = host.fitted_samples(guider.model_patcher, latent)
        sigmas = sigmas_for(host.sampling_of(guider.model_patcher), steps, denoise=denoise)
        noise = comfy.sample.prepare_noise(samples, 0)
        guider.sample(noise, samples, comfy.samplers.KSAMPLER(inside_run), sigmas, seed=0)
        calibration = found[0]
        host.show(calibration.report.verdict)
        report, text = str(calibration.report), calibration_to_text(calibration)
        return as_sampler(calibration), calibration.sigmas, report, text


def _with_prompt(model: Any, name: str) -> Model:
    def denoise(*args: Any, **kwargs: Any) -> Tensor:
        conds = model.inner_model.conds
        usual, conds["positive"] = conds["positive"], conds[name]
        try:
            return model(*args, **kwargs)
        finally:
            conds["positive"] = usual

    return denoise
