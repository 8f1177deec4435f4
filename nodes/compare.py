"""The Compare Samplers node."""

from __future__ import annotations

import math
import sys
from typing import Any

import comfy.samplers
from torch import Tensor

from ..sigmas.hosting import (
    MAX_STEPS,
    Score,
    adds_noise,
    comparison_sheet,
    moved_to,
    optimized_from,
    reference_sigmas,
    relative_distance,
    verdict,
)
from . import host, inputs
from .calibration import calibration_of
from .meter import Reading, SeededNoise, metered_run, sampler_name
from .pictures import shown
from .samplers import sample_optimized


class CompareSamplers:
    DESCRIPTION = "Runs your sampler, ours and a long reference from one seed, and measures them."
    SEARCH_ALIASES = inputs.aliases("compare", "benchmark", "test")
    FUNCTION = "compare"
    RETURN_TYPES = ("LATENT", "LATENT", "LATENT", "STRING")
    RETURN_NAMES = ("yours", "ours", "reference", "report")

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "guider": inputs.link(
                    "GUIDER", "The model, prompt and guidance of all three runs."
                ),
                "sampler": inputs.link("SAMPLER", "The sampler that you use now."),
                "sigmas": inputs.link("SIGMAS", "The sigmas that you use now."),
                "latent": inputs.link("LATENT", "The latent that all three runs start from."),
                "seed": inputs.integer(0, 0, 2**64 - 1, "The noise that all three runs share."),
                "our_steps": inputs.integer(
                    inputs.DEFAULT_STEPS,
                    1,
                    MAX_STEPS,
                    f"Unless our_sigmas or a calibration brings its own. {inputs.STEPS_ADVICE}",
                ),
                "reference_steps": inputs.integer(60, 10, 1000, "The length of the reference run."),
            },
            "optional": {
                "our_sampler": inputs.link(
                    "SAMPLER", "KSamplerSelect on calibrated, or Calibrate Sampler; else UniPC."
                ),
                "our_sigmas": inputs.link("SIGMAS", "Such as calibrated ones; else optimized."),
                "vae": inputs.link("VAE", "Shows the images and their differences on this node."),
            },
        }

    def compare(
        self,
        guider: Any,
        sampler: Any,
        sigmas: Tensor,
        latent: dict[str, Any],
        seed: int,
        our_steps: int,
        reference_steps: int,
        our_sampler: Any = None,
        our_sigmas: Tensor | None = None,
        vae: Any = None,
    ) -> dict[str, Any]:
        schedule = host.noise_schedule(host.sampling_of(guider.model_patcher))
        _check_whole_run("sigmas", sigmas)
        fitted, notes = calibration_of(our_sampler), []
        source = "our_sigmas" if our_sigmas is not None else "the calibration"
        if our_sigmas is None:
            first = float(sigmas[0])
            our_sigmas = fitted.sigmas if fitted else optimized_from(schedule, first, our_steps)
        _check_whole_run("our_sigmas", our_sigmas)
        if (steps := len(our_sigmas) - 1) != our_steps:
            notes.append(f"our_steps is {our_steps}, but {source} set the count to {steps}.")

        # A run that starts at another sigma has another job, and heads for another image.
        yours_from, ours_from = float(sigmas[0]), float(our_sigmas[0])
        if not math.isclose(yours_from, ours_from, rel_tol=1e-3):
            if fitted:
                sigmas = moved_to(sigmas, ours_from)
                notes.append(_moved("sigmas", yours_from, ours_from, "the calibration does"))
            else:
                our_sigmas = moved_to(our_sigmas, yours_from)
                notes.append(_moved("our_sigmas", ours_from, yours_from, "yours do"))
        if adds_noise(name := sampler_name(sampler)):
            notes.append(f"{name} adds noise on the way, so its distance says little.")

        unipc = comfy.samplers.KSAMPLER(sample_optimized)
        methods = {
            "yours": (sampler, sigmas),
            "ours": (our_sampler or unipc, our_sigmas),
            "reference": (unipc, reference_sigmas(schedule, float(sigmas[0]), reference_steps)),
        }
        # Untimed. A first call also loads or compiles the model, which is no sampler's cost.
        metered_run(SeededNoise(seed), guider, unipc, sigmas[[0, -1]], latent)
        latents, readings = {}, {}
        for name, method in methods.items():
            latents[name], _, readings[name] = metered_run(
                SeededNoise(seed), guider, *method, latent
            )
        report = _report(latents, readings, notes)
        host.tell(report.splitlines()[-1])
        ui = shown(_sheet(vae, latents, readings)) if vae else {}
        return {"ui": ui, "result": (*latents.values(), report)}


def _moved(name: str, old: float, new: float, like: str) -> str:
    return f"{name} start at {old:.4g}, and were moved to start at {new:.4g} as {like}."


def _parts(latent: dict[str, Any]) -> list[Tensor]:
    samples = latent["samples"]
    return list(samples.unbind()) if samples.is_nested else [samples]


def _sheet(vae: Any, latents: dict[str, Any], readings: dict[str, Reading]) -> Any:
    """Of a batch or video, the middle image."""
    decoder, images = sys.modules["nodes"].NODE_CLASS_MAPPINGS["VAEDecode"](), {}
    for name, reading in readings.items():
        frames = decoder.decode(vae, latents[name])[0]
        caption = f"{name.capitalize()}\n{reading.passes:.4g} passes, {reading.seconds:.2f} s"
        images[caption] = frames[len(frames) // 2, ..., :3].float().cpu().numpy()
    return comparison_sheet(images, "the reference")


def _report(latents: dict[str, Any], readings: dict[str, Reading], notes: list[str]) -> str:
    reference = _parts(latents["reference"])
    scores = {
        name: Score(relative_distance(_parts(latents[name]), reference), reading.passes)
        for name, reading in readings.items()
    }
    lines = [
        f"{name}: {reading.calls} model calls, {reading.passes:.4g} passes, "
        f"{reading.seconds:.2f} s, distance to the reference {scores[name].error:.4f}"
        for name, reading in readings.items()
    ]
    ours = readings["ours"]
    sentence = verdict(scores["ours"], scores["yours"], "yours")
    sentence += f", {ours.seconds:.2f} s against {readings['yours'].seconds:.2f}"
    if cost := ours.calibration_passes or ours.stored_calibration_passes:
        when = f"{ours.calibration_seconds:.0f} s" if ours.calibration_passes else "made earlier"
        lines.append(f"calibration: {cost:.0f} passes, {when}, not counted above. {ours.pay_off}")
    return "\n".join([*lines, *ours.warnings, *notes, f"{sentence}."])


def _check_whole_run(name: str, sigmas: Tensor) -> None:
    if len(sigmas) < 2 or sigmas[0] <= 0 or sigmas[-1] > 0.01 * sigmas[0]:
        raise ValueError(f"{name} do not run to a finished image; link ones that fall to 0.")
