"""The nodes that `optimized-sigmas measure` puts in place of a workflow's samplers and output.

They are hidden from the editor's search, and no saved workflow holds them.
"""

from __future__ import annotations

import base64
import copy
import sys
import uuid
from typing import Any

import comfy.samplers
import torch
from comfy.comfy_types import IO
from torch import Tensor

from ..sigmas.hosting.comparison import reference_sigmas, scheduled_between
from . import host, inputs
from .meter import SeededNoise, metered_run, sampler_name

_CPU = torch.device("cpu")
# All of SDXL's latent at 1024 pixels.
_MOST_VALUES = 1 << 16


def _stock(name: str) -> Any:
    return sys.modules["nodes"].NODE_CLASS_MAPPINGS[name]


class _Helper:
    FUNCTION = "run"
    DEV_ONLY = True
    SEARCH_ALIASES = inputs.aliases("measure")


class MeasureSettings(_Helper):
    DESCRIPTION = "The sampler and sigmas that KSampler or KSampler (Advanced) would use."
    RETURN_TYPES = ("SAMPLER", "SIGMAS")

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        stock = _stock("KSampler").INPUT_TYPES()["required"]
        stock |= _stock("KSamplerAdvanced").INPUT_TYPES()["required"]

        def like_stock(*names: str) -> dict[str, Any]:
            return {name: (stock[name][0], {"tooltip": "As in KSampler."}) for name in names}

        return {
            "required": like_stock("model", "sampler_name", "scheduler", "steps"),
            "optional": like_stock(
                "denoise", "start_at_step", "end_at_step", "return_with_leftover_noise"
            ),
        }

    def run(
        self,
        model: Any,
        sampler_name: str,
        scheduler: str,
        steps: int,
        denoise: float = 1.0,
        start_at_step: int = 0,
        end_at_step: int = 10000,
        return_with_leftover_noise: str = "disable",
    ) -> tuple[Any, Tensor]:
        whole = comfy.samplers.KSampler(model, steps, _CPU, sampler_name, scheduler, denoise).sigmas
        sigmas = whole[start_at_step : end_at_step + 1].clone()
        if len(sigmas) < 2:
            sigmas = sigmas[:0]
        elif end_at_step < len(whole) - 1 and return_with_leftover_noise == "disable":
            sigmas[-1] = 0
        return comfy.samplers.sampler_object(sampler_name), sigmas


class MeasureRun(_Helper):
    DESCRIPTION = "Samples over the range of the given sigmas, and reports passes and seconds."
    RETURN_TYPES = ("LATENT", "LATENT")
    RETURN_NAMES = ("output", "denoised_output")

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "noise": inputs.link("NOISE", "The workflow's noise."),
                "guider": inputs.link("GUIDER", "The workflow's guider."),
                "sampler": inputs.link("SAMPLER", "The workflow's sampler."),
                "sigmas": inputs.link("SIGMAS", "The workflow's sigmas."),
                "latent_image": inputs.link("LATENT", "The workflow's latent."),
                "seed_offset": inputs.integer(0, 0, 2**32, "Added to the noise's seed."),
            },
            "optional": {
                "add_noise": inputs.link(IO.ANY, "False or disable continues another run."),
                "other_sampler": inputs.text("", "A sampler's name, to replace the workflow's."),
                "other_scheduler": inputs.text("", "A scheduler's name, or reference."),
                "other_steps": inputs.integer(1, 1, 10000, "The other scheduler's steps."),
                "scratch_cache": inputs.integer(
                    0, 0, 2**32, "Unless 0, the number of a temporary cache to use instead."
                ),
            },
        }

    @classmethod
    def IS_CHANGED(cls, **_: Any) -> str:
        """Always new: an answer from ComfyUI's cache would have no time to report."""
        return uuid.uuid4().hex

    def run(
        self,
        noise: Any,
        guider: Any,
        sampler: Any,
        sigmas: Tensor,
        latent_image: dict[str, Any],
        seed_offset: int,
        add_noise: bool | str = True,
        other_sampler: str = "",
        other_scheduler: str = "",
        other_steps: int = 1,
        scratch_cache: int = 0,
    ) -> dict[str, Any]:
        noise, guider = copy.copy(noise), copy.copy(guider)
        guider.model_options = guider.model_options | {host.SCRATCH_CACHE: scratch_cache}
        noise.seed = (noise.seed + seed_offset) % 2**64
        if add_noise in (False, "disable"):
            noise = SeededNoise(noise.seed, added=False)
        if other_sampler:
            sampler = comfy.samplers.sampler_object(other_sampler)
        if other_scheduler and len(sigmas) > 1:
            sigmas = _other_sigmas(guider, sigmas, other_sampler, other_scheduler, other_steps)
        sampled = metered_run(noise, guider, sampler, sigmas, latent_image)
        reading, model = sampled.reading, guider.model_patcher.model
        facts = {
            "sampler": sampler_name(sampler),
            "sigmas": sigmas.tolist(),
            "seed": noise.seed,
            "flow": host.is_flow(host.sampling_of(guider.model_patcher)),
            "family": type(getattr(model, "model_config", model)).__name__,
            "parameters": sum(each.numel() for each in model.parameters()),
            "shape": list(sampled.output["samples"].shape),
            "calls": reading.calls,
            "passes": reading.passes,
            "seconds": reading.seconds,
            "calibration_passes": reading.calibration_passes,
            "calibration_seconds": reading.calibration_seconds,
            "stored_calibration_passes": reading.stored_calibration_passes,
            "warnings": reading.warnings,
            "pay_off": reading.pay_off,
            "last_message": reading.last_message,
            "latent": _some_values(sampled.output["samples"]),
        }
        return {"ui": {"measured": [facts]}, "result": (sampled.output, sampled.denoised)}


def _some_values(samples: Any) -> str:
    """Returns a latent's values as base64 float32: all of a small one, or always the same picks."""
    parts = samples.unbind() if samples.is_nested else [samples]
    values = torch.cat([part.flatten() for part in parts])
    if len(values) > _MOST_VALUES:
        generator = torch.Generator().manual_seed(0)
        values = values[torch.randint(len(values), [_MOST_VALUES], generator=generator)]
    return base64.b64encode(values.float().cpu().numpy().astype("<f4").tobytes()).decode()


def _other_sigmas(guider: Any, sigmas: Tensor, sampler: str, scheduler: str, steps: int) -> Tensor:
    """From the same first sigma to the same last one, so that every run has the same job."""
    model, first, last = guider.model_patcher, float(sigmas[0]), float(sigmas[-1])
    if last >= first:
        raise ValueError("The sigmas do not fall, so no other scheduler can take their place.")

    def schedule(length: int) -> Tensor:
        if scheduler == "reference":
            return reference_sigmas(host.noise_schedule(host.sampling_of(model)), first, length)
        return comfy.samplers.KSampler(model, length, _CPU, sampler, scheduler).sigmas

    return scheduled_between(schedule, first, last, steps)


class MeasureFrames(_Helper):
    DESCRIPTION = "Previews the first, middle and last image of a batch or video."
    RETURN_TYPES = ()
    OUTPUT_NODE = True

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {"required": {"images": inputs.link("IMAGE", "The decoded images.")}}

    def run(self, images: Tensor) -> dict[str, Any]:
        if not images.isfinite().all():
            raise ValueError("The image has values that are not finite.")
        frames = sorted({0, len(images) // 2, len(images) - 1})
        return _stock("PreviewImage")().save_images(images[frames])
