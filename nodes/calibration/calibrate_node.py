"""The Calibrate Sampler node."""

from __future__ import annotations

from typing import Any

import comfy.sample
import comfy.sampler_helpers
import comfy.samplers
from torch import Tensor

from ...sigmas import calibration_to_text
from ...sigmas.hosting import (
    EFFORTS,
    MAX_CALIBRATED_STEPS,
    Decision,
    Run,
    RunOptions,
    look_up,
    repeat,
)
from ...sigmas.store.catalogue import list_stored
from ...sigmas.store.key import CALIBRATION
from .. import host, inputs, status
from ..description import describe_run
from ..identity.conditioning import with_text_of
from ..jobs import follow_plan
from ..samplers import sigmas_for
from .render import Conds, Render
from .sampler import as_sampler, fallback_sampler, status_of

_REUSED = "It was fitted earlier, and new prompts do not redo it. Turn on `again` for that."
_MORE_PROMPTS = ("prompt_2", "prompt_3", "prompt_4")
# The ids of the stored calibrations that the node has put out, and of those since removed.
_given: set[str] = set()
_removed: list[str] = []


class Calibrate:
    DESCRIPTION = "Fits the sigmas and the sampler to this model once, and caches them on disk."
    SEARCH_ALIASES = inputs.aliases("calibrate", "calibration", "fit", "tune", "sampler")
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
        prompt = inputs.link(
            "CONDITIONING", "One more positive prompt to fit on. Only its text is used."
        )
        again = "Replaces the stored calibration each time this node runs, as for new prompts."
        return {
            "required": {
                "guider": inputs.link("GUIDER", "The model, guidance and a typical prompt."),
                "latent": inputs.link("LATENT", "The latent that you will sample."),
                "steps": inputs.steps(highest=MAX_CALIBRATED_STEPS),
                "effort": inputs.choice(
                    EFFORTS,
                    f"Model calls at 5 steps, for one prompt, at most: {budgets}.",
                    "default",
                ),
            },
            "optional": {
                "denoise": inputs.denoise(),
                **dict.fromkeys(_MORE_PROMPTS, prompt),
                "again": ("BOOLEAN", {"default": False, "tooltip": again}),
            },
        }

    @classmethod
    def IS_CHANGED(cls, **_: Any) -> str:
        """Runs the node when a calibration is to be done again, or one that it gave is gone."""
        entries = list_stored(host.cache(), CALIBRATION)
        _removed.extend(_given - {entry.id for entry in entries})
        _given.intersection_update(entry.id for entry in entries)
        marked = [entry.id for entry in entries if entry.is_to_be_redone]
        return " ".join([*marked, f"{len(_removed)} removed"])

    def calibrate(
        self,
        guider: Any,
        latent: dict[str, Any],
        steps: int,
        effort: str,
        denoise: float = 1.0,
        again: bool = False,
        **prompts: Any,
    ) -> tuple[Any, Tensor, str, str]:
        if denoise <= 0:
            raise ValueError("denoise is 0, which leaves no steps to calibrate; raise it.")
        more = [_with_prompt(guider, prompts[n]) for n in _MORE_PROMPTS if prompts.get(n)]
        samples = host.fitted_samples(guider.model_patcher, latent)
        noise, mask = comfy.sample.prepare_noise(samples, 0), latent.get("noise_mask")
        render = Render(type(guider).sample, guider, noise, samples, mask, more)
        sigmas = sigmas_for(host.sampling_of(guider.model_patcher), steps, denoise=denoise)
        run = _described(
            render, sigmas, RunOptions(effort=effort, prompts=1 + len(more), asked=True)
        )
        decision = (repeat if again else look_up)(run) or render.calibrate(run, again)
        decision.save_plan()
        if decision.is_carried:
            follow_plan()
        elif decision.calibration is not None:
            entries = list_stored(host.cache(), CALIBRATION)
            _given.update(e.id for e in entries if e.learnt.key == decision.calibration.key)
        return _outputs(decision)


def _described(render: Render, sigmas: Tensor, options: RunOptions) -> Run:
    """By a run that calls nothing, since the model is described as it is while it samples."""
    found: list[Run] = []

    def describe(model: Any, x: Tensor, sigmas: Tensor, extra_args: Any, **_: Any) -> Tensor:
        found.append(describe_run(model, x, sigmas, extra_args, render.noises, options))
        return x

    sampler = comfy.samplers.KSAMPLER(describe)
    render.guider.sample(render.noise, render.latent, sampler, sigmas, render.mask, seed=0)
    return found[0]


def _with_prompt(guider: Any, prompt: Any) -> Conds:
    texts, usual = comfy.sampler_helpers.convert_cond(prompt), guider.original_conds["positive"]
    count = len(texts) if len(usual) == 1 else len(usual)
    positive = [with_text_of(texts[n % len(texts)], usual[n % len(usual)]) for n in range(count)]
    return guider.original_conds | {"positive": positive}


def _outputs(decision: Decision) -> tuple[Any, Tensor, str, str]:
    # One that was fitted nearby is handed on as it runs here, from this run's first sigma.
    if (calibration := decision.as_run) is None:
        status.show(decision.note, is_warning=True)
        return fallback_sampler(decision.solver), decision.solver.sigmas, decision.note, ""
    reused = [] if decision.is_new or decision.is_carried else [_REUSED]
    status.show(" ".join([status_of(decision), *reused]))
    report = "\n".join([str(calibration.report), *reused])
    return as_sampler(calibration), calibration.sigmas, report, calibration_to_text(calibration)
