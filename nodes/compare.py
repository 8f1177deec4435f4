"""The Compare Samplers node."""

from __future__ import annotations

import copy
import math
import time
from dataclasses import dataclass
from typing import Any

import comfy.sample
import comfy.samplers
import comfy.utils
from torch import Tensor

from ..sigmas.checks import MAX_STEPS
from ..sigmas.comparison import reference_sigmas, relative_distance
from ..sigmas.schedule import optimized_from
from . import host, inputs
from .calibrated import calibration_of
from .samplers import sample_optimized


@dataclass(frozen=True)
class _Run:
    samples: Any
    calls: int
    seconds: float

    @property
    def parts(self) -> list[Tensor]:
        return list(self.samples.unbind()) if self.samples.is_nested else [self.samples]


def _run(guider: Any, sampler: Any, sigmas: Tensor, latent: dict[str, Any], seed: int) -> _Run:
    """Timed from the first model call, so that loading the model counts against no one."""
    counted, call_times = copy.copy(guider), []
    predict = counted.predict_noise

    def predict_noise(*args: Any, **kwargs: Any) -> Tensor:
        call_times.append(time.perf_counter())
        return predict(*args, **kwargs)

    counted.predict_noise = predict_noise
    bar = comfy.utils.ProgressBar(len(sigmas) - 1)
    noise = comfy.sample.prepare_noise(latent["samples"], seed, latent.get("batch_index"))
    samples = counted.sample(
        noise,
        latent["samples"],
        sampler,
        sigmas.clone(),
        denoise_mask=latent.get("noise_mask"),
        callback=lambda step, *_: bar.update_absolute(step + 1),
        seed=seed,
    ).cpu()
    return _Run(samples, len(call_times), time.perf_counter() - call_times[0] if call_times else 0)


class CompareSamplers:
    DESCRIPTION = "Runs your sampler, ours and a long reference from one seed, and measures them."
    CATEGORY = inputs.CATEGORY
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
                    6, 1, MAX_STEPS, "Used if no sigmas of ours are linked."
                ),
                "reference_steps": inputs.integer(60, 10, 1000, "The length of the reference run."),
            },
            "optional": {
                "our_sampler": inputs.link("SAMPLER", "Such as a calibrated one; else UniPC."),
                "our_sigmas": inputs.link("SIGMAS", "Such as calibrated ones; else optimized."),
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
    ) -> tuple[Any, ...]:
        schedule = host.noise_schedule(host.sampling_of(guider.model_patcher))
        _check_whole_run("sigmas", sigmas)
        first = float(sigmas[0])
        if our_sigmas is None:
            fitted = calibration_of(our_sampler)
            our_sigmas = fitted.sigmas if fitted else optimized_from(schedule, first, our_steps)
        _check_whole_run("our_sigmas", our_sigmas)
        samples = host.fitted_samples(guider.model_patcher, latent)
        kept = {name: part for name, part in latent.items() if not name.startswith("downscale")}
        methods = {
            "yours": (sampler, sigmas),
            "ours": (our_sampler or comfy.samplers.KSAMPLER(sample_optimized), our_sigmas),
            "reference": (
                comfy.samplers.KSAMPLER(sample_optimized),
                reference_sigmas(schedule, first, reference_steps),
            ),
        }
        start = kept | {"samples": samples}
        runs = {name: _run(guider, *method, start, seed) for name, method in methods.items()}
        lines = [
            f"{name}: {run.calls} model calls, {run.seconds:.2f} s, distance to the reference "
            f"{relative_distance(run.parts, runs['reference'].parts):.4f}"
            for name, run in runs.items()
        ]
        if not math.isclose(float(our_sigmas[0]), first, rel_tol=0.01):
            lines.append(
                "our_sigmas start at another sigma than the reference, so they differ more."
            )
        report = "\n".join(lines)
        host.tell(report)
        return *(kept | {"samples": run.samples} for run in runs.values()), report


def _check_whole_run(name: str, sigmas: Tensor) -> None:
    if len(sigmas) < 2 or sigmas[0] <= 0 or sigmas[-1] > 0.01 * sigmas[0]:
        raise ValueError(f"{name} do not run to a finished image; link ones that fall to 0.")
