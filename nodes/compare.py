"""The Compare Samplers node."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from typing import Any

import comfy.samplers
import numpy as np
import torch
from comfy_execution.graph_utils import ExecutionBlocker
from torch import Tensor

from ..sigmas import NoiseSchedule
from ..sigmas.checks import MAX_STEPS
from ..sigmas.hosting import percent_off, relative_distance
from ..sigmas.hosting.comparison import Score, adds_noise, moved_to, reference_sigmas, verdict
from ..sigmas.steps.optimized import optimized_from
from ..sigmas.text.sheet import comparison_sheet
from . import host, inputs, status
from .calibration import calibration_of
from .compare_speed_up import has_speed_up, runs_for_speed_up, speed_up_verdict, without_speed_up
from .meter import Reading, Sampled, SeededNoise, metered_run, sampler_name
from .samplers import sample_optimized

_NO_VAE = "Link a VAE to Compare Samplers, for its picture."
_UNUSED = "our_steps and reference_steps are not used with Speed Up, whose own node sets the calls."


class CompareSamplers:
    DESCRIPTION = "Measures Speed Up, or our sampler, against what you use now, from one seed."
    SEARCH_ALIASES = inputs.aliases("compare", "benchmark", "test")
    FUNCTION = "compare"
    RETURN_TYPES = ("LATENT", "LATENT", "LATENT", "STRING", "IMAGE")
    RETURN_NAMES = ("yours", "ours", "reference", "report", "picture")

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "guider": inputs.link(
                    "GUIDER",
                    "The model, prompt and cfg. A Speed Up on the model is measured.",
                ),
                "sampler": inputs.link("SAMPLER", "The sampler that you use now."),
                "sigmas": inputs.link("SIGMAS", "The sigmas that you use now."),
                "latent": inputs.link("LATENT", "The latent that all three runs start from."),
                "seed": inputs.integer(0, 0, 2**64 - 1, "The noise that all three runs share."),
                "our_steps": inputs.integer(
                    inputs.DEFAULT_STEPS,
                    1,
                    MAX_STEPS,
                    f"Not used with Speed Up, our_sigmas or a calibration. {inputs.STEPS_ADVICE}",
                ),
                "reference_steps": inputs.integer(60, 10, 1000, "The length of the reference run."),
            },
            "optional": {
                "our_sampler": inputs.link(
                    "SAMPLER", "KSamplerSelect on calibrated, or Calibrate Sampler; else UniPC."
                ),
                "our_sigmas": inputs.link("SIGMAS", "Such as calibrated ones; else optimized."),
                "vae": inputs.link("VAE", "For the picture of the images and their differences."),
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
    ) -> tuple[Any, ...]:
        def render(guider: Any, sigmas: Tensor, sampler: Any = sampler) -> Sampled:
            return metered_run(SeededNoise(seed), guider, sampler, sigmas, latent)

        _check_whole_run("sigmas", sigmas)
        plain, unipc = without_speed_up(guider), comfy.samplers.KSAMPLER(sample_optimized)
        # Untimed. A first call also loads or compiles the model, which is no sampler's cost.
        render(plain, sigmas[[0, -1]], sampler=unipc)
        if has_speed_up(guider) and our_sampler is None and our_sigmas is None:
            runs = runs_for_speed_up(render, guider, sigmas)
            ours, aim = runs["Speed Up"], "your image"
            notes = [_UNUSED]
            closing = [*ours.reading.warnings, *notes, speed_up_verdict(runs, _distances(runs))]
        else:
            schedule = host.noise_schedule(host.sampling_of(guider.model_patcher))
            sigmas, our_sigmas, notes = _starting_together(
                schedule, sigmas, our_steps, our_sampler, our_sigmas
            )
            if adds_noise(name := sampler_name(sampler)):
                notes.append(f"{name} adds noise on the way, so its distance says little.")
            if has_speed_up(guider):
                notes.append("Speed Up was left out. Unlink our_sampler and our_sigmas to see it.")
            long = reference_sigmas(schedule, float(sigmas[0]), reference_steps)
            runs = {
                "yours": render(plain, sigmas),
                "ours": render(plain, our_sigmas, sampler=our_sampler or unipc),
                "reference": render(plain, long, sampler=unipc),
            }
            ours, aim = runs["ours"], "the reference"
            closing = [*_calibration(ours.reading), *ours.reading.warnings, *notes, _verdict(runs)]

        status.tell(" ".join([closing[-1], *notes]))
        report = "\n".join([*_lines(runs, aim), *closing])
        *_, reference = runs.values()
        picture = _picture(vae, runs, aim) if vae else ExecutionBlocker(_NO_VAE)
        return runs["yours"].output, ours.output, reference.output, report, picture


def _starting_together(
    schedule: NoiseSchedule,
    sigmas: Tensor,
    our_steps: int,
    our_sampler: Any,
    our_sigmas: Tensor | None,
) -> tuple[Tensor, Tensor, list[str]]:
    """Your sigmas and ours, and a note on each input that was not followed."""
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
    return sigmas, our_sigmas, notes


def _moved(name: str, old: float, new: float, like: str) -> str:
    return f"{name} start at {old:.4g}, and were moved to start at {new:.4g} as {like}."


def _parts(latent: dict[str, Any]) -> list[Tensor]:
    samples = latent["samples"]
    return list(samples.unbind()) if samples.is_nested else [samples]


def _distances(runs: dict[str, Sampled]) -> dict[str, float]:
    """Returns the distance of each other run from the last, as a share of that one's RMS."""
    *others, (_, reference) = [(name, _parts(run.output)) for name, run in runs.items()]
    return {name: relative_distance(parts, reference) for name, parts in others}


def _lines(runs: dict[str, Sampled], aim: str) -> Iterator[str]:
    distances = _distances(runs)
    for name, run in runs.items():
        cost = f"{run.reading.passes:.4g} passes, {run.reading.seconds:.2f} s"
        off = f", {percent_off(distances[name])} {aim}" if name in distances else ""
        yield f"{name}: {run.reading.calls} model calls, {cost}{off}"


def _calibration(ours: Reading) -> Iterator[str]:
    if cost := ours.calibration_passes or ours.stored_calibration_passes:
        when = f"{ours.calibration_seconds:.0f} s" if ours.calibration_passes else "made earlier"
        yield f"calibration: {cost:.0f} passes, {when}, not counted above. {ours.pay_off}"


def _verdict(runs: dict[str, Sampled]) -> str:
    ours, yours, distances = runs["ours"].reading, runs["yours"].reading, _distances(runs)
    scores = Score(distances["ours"], ours.passes), Score(distances["yours"], yours.passes)
    return f"{verdict(*scores, 'yours')}, {ours.seconds:.2f} s against {yours.seconds:.2f}."


def _picture(vae: Any, runs: dict[str, Sampled], aim: str) -> Tensor:
    """Of a batch or video, the middle image."""
    decoder, images = sys.modules["nodes"].NODE_CLASS_MAPPINGS["VAEDecode"](), {}
    for name, run in runs.items():
        frames = decoder.decode(vae, run.output)[0]
        cost = f"{run.reading.passes:.4g} passes, {run.reading.seconds:.2f} s"
        caption = f"{name[0].upper()}{name[1:]}\n{cost}"
        images[caption] = frames[len(frames) // 2, ..., :3].float().cpu().numpy()
    sheet = comparison_sheet(images, aim, [*map(percent_off, _distances(runs).values())])
    return torch.from_numpy(np.array(sheet))[None] / 255


def _check_whole_run(name: str, sigmas: Tensor) -> None:
    if len(sigmas) < 2 or sigmas[0] <= 0 or sigmas[-1] > 0.01 * sigmas[0]:
        raise ValueError(f"{name} do not run to a finished image; link ones that fall to 0.")
