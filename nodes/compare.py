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
from ..sigmas.hosting import counted, percent_off, relative_distance
from ..sigmas.hosting.comparison import adds_noise, moved_to, reference_sigmas, times_as_fast
from ..sigmas.steps.optimized import optimized_from
from ..sigmas.text.sheet import comparison_sheet
from . import host, inputs, status
from .calibration import calibration_of
from .compare_speed_up import has_speed_up, runs_for_speed_up, without_speed_up
from .meter import Reading, Sampled, SeededNoise, metered_run, sampler_name
from .samplers import sample_optimized

_NO_VAE = "Link a VAE to Compare Samplers, for its picture."
_REFERENCE_STEPS = 60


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
                "reference_steps": inputs.integer(
                    _REFERENCE_STEPS,
                    10,
                    1000,
                    "The length of the reference run. Not used with Speed Up.",
                ),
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
            notes = _not_for_speed_up(our_steps, reference_steps)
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
                "optimized": render(plain, our_sigmas, sampler=our_sampler or unipc),
                "reference": render(plain, long, sampler=unipc),
            }
            ours, aim = runs["optimized"], "the reference"

        verdict = _verdict(runs, aim)
        status.tell(" ".join([verdict, *notes]), figures=_figures(runs))
        closing = *_calibration(ours.reading), *ours.reading.warnings, *notes, verdict
        report = "\n".join([*_lines(runs, aim), *closing])
        *_, reference = runs.values()
        picture = _picture(vae, runs, aim) if vae else ExecutionBlocker(_NO_VAE)
        return runs["yours"].output, ours.output, reference.output, report, picture


def _not_for_speed_up(our_steps: int, reference_steps: int) -> list[str]:
    """An input that still has its default was not touched, and gets no remark."""
    is_changed = {
        "our_steps": our_steps != inputs.DEFAULT_STEPS,
        "reference_steps": reference_steps != _REFERENCE_STEPS,
    }
    return [f"{name} is not used with Speed Up." for name in is_changed if is_changed[name]]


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
    steps = len(our_sigmas) - 1
    if our_steps not in (steps, inputs.DEFAULT_STEPS):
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


def _figures(runs: dict[str, Sampled]) -> dict[str, dict[str, float | None]]:
    """Returns each run's cost and distance for the job's report. JSON has no NaN."""
    errors = {name: each for name, each in _distances(runs).items() if math.isfinite(each)}
    return {
        name: {"calls": cost.calls, "passes": cost.passes, "seconds": cost.seconds}
        | {"error": errors.get(name)}
        for name, run in runs.items()
        for cost in [run.reading]
    }


def _cost(reading: Reading) -> str:
    return f"{counted(reading.calls, 'call')}, {reading.seconds:.2f} s"


def _lines(runs: dict[str, Sampled], aim: str) -> Iterator[str]:
    distances = _distances(runs)
    for name, run in runs.items():
        off = f", {percent_off(distances[name])} {aim}" if name in distances else ""
        yield f"{name}: {_cost(run.reading)}{off}"


def _calibration(reading: Reading) -> Iterator[str]:
    if reading.calibration and (reading.calibration_passes or reading.stored_calibration_passes):
        when = (
            f"{reading.calibration_seconds:.0f} s" if reading.calibration_passes else "made earlier"
        )
        cost = counted(reading.calibration.report.evaluations, "call")
        yield f"calibration: {cost}, {when}, not counted above. {reading.pay_off}"


def _verdict(runs: dict[str, Sampled], aim: str) -> str:
    """Such as "Twice as fast, 1.1% off your image, in 10 calls against 20.", and the rival's."""
    tested, rival = ("Speed Up", "fewer steps") if "Speed Up" in runs else ("optimized", "yours")
    new, yours, distances = runs[tested].reading, runs["yours"].reading, _distances(runs)
    if not math.isfinite(distances[tested]):
        return "No verdict, since a run gave values that are not finite."
    if tested == "Speed Up" and new.passes >= yours.passes:
        return f"Speed Up saved nothing. {new.last_message}".strip()
    verdict = (
        f"{times_as_fast(new.seconds, yours.seconds)}, {percent_off(distances[tested])} {aim}, "
        f"in {counted(new.calls, 'call')} against {yours.calls}."
    )
    if rival not in distances:
        return verdict
    subject = "Yours is" if rival == "yours" else "Fewer steps at that cost are"
    return f"{verdict} {subject} {percent_off(distances[rival])}."


def _picture(vae: Any, runs: dict[str, Sampled], aim: str) -> Tensor:
    """Of a batch or video, the middle image."""
    decoder, images = sys.modules["nodes"].NODE_CLASS_MAPPINGS["VAEDecode"](), {}
    for name, run in runs.items():
        frames = decoder.decode(vae, run.output)[0]
        caption = f"{name[0].upper()}{name[1:]}\n{_cost(run.reading)}"
        images[caption] = frames[len(frames) // 2, ..., :3].float().cpu().numpy()
    sheet = comparison_sheet(images, aim, [*map(percent_off, _distances(runs).values())])
    return torch.from_numpy(np.array(sheet))[None] / 255


def _check_whole_run(name: str, sigmas: Tensor) -> None:
    if len(sigmas) < 2 or sigmas[0] <= 0 or sigmas[-1] > 0.01 * sigmas[0]:
        raise ValueError(f"{name} do not run to a finished image; link ones that fall to 0.")
