"""Makes one ordinary run, and counts its passes where they enter the network."""

from __future__ import annotations

import copy
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import comfy.model_patcher
import comfy.sample
from comfy.patcher_extension import WrappersMP, add_wrapper_with_key, get_all_wrappers
from torch import Tensor

from ..sigmas import Calibration
from ..sigmas.hosting import CALIBRATED, Decision

KEY = "optimized_sigmas_meter"
LISTENER = "optimized_sigmas_listener"


@dataclass
class Reading:
    """What a run cost. `passes` are for one image of the batch, and calibration's for all."""

    calls: int = 0
    passes: float = 0
    seconds: float = 0
    calibration_passes: float = 0
    calibration_seconds: float = 0
    calibration: Calibration | None = None
    warnings: list[str] = field(default_factory=list)
    last_message: str = ""

    @property
    def stored_calibration_passes(self) -> float:
        """What the calibration that ran had cost, by its own report."""
        return self.calibration.report.cost_passes if self.calibration else 0

    @property
    def pay_off(self) -> str:
        return self.calibration.report.pay_off if self.calibration else ""


@dataclass(frozen=True, kw_only=True)
class Sampled:
    """SamplerCustomAdvanced's two latents, and their cost."""

    output: dict[str, Any]
    denoised: dict[str, Any]
    reading: Reading


@dataclass(frozen=True)
class SeededNoise:
    """KSampler's noise, as a NOISE. A run that continues another has a seed, but adds none."""

    seed: int
    added: bool = True

    def generate_noise(self, latent: dict[str, Any]) -> Tensor:
        noise = comfy.sample.prepare_noise(latent["samples"], self.seed, latent.get("batch_index"))
        return noise if self.added else noise * 0


class _Meter:
    """ComfyUI's wrappers round a run and round the model. Only the last run makes the image."""

    def __init__(self, batch: int) -> None:
        self.batch, self.reading = batch, Reading()
        self.first_call: float | None = None
        self.started: float | None = None
        self.sigmas: Tensor | None = None

    def begin_run(self) -> None:
        self.reading.calibration_passes += self.reading.passes * self.batch
        self.reading.passes, self.reading.calls, self.started = 0, 0, None

    def around_run(self, executor: Any, *args: Any, **kwargs: Any) -> Any:
        self.begin_run()
        return executor(*args, **kwargs)

    def around_model(self, executor: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        *others, options = args
        # Timed from the first call, so that loading the model counts against no one.
        self.started = self.started or time.perf_counter()
        self.first_call = self.first_call or self.started
        marks: set[str] = set()
        output = executor(x, *others, _with_marks(options, marks), **kwargs)
        if marks != {"asked"}:
            self.reading.passes += len(x) / self.batch
            # The prompts of one model call may run apart, but share its tensor of sigmas.
            self.reading.calls += options.get("sigmas") is not self.sigmas
            self.sigmas = options.get("sigmas")
        return output

    def hear(self, decision: Decision) -> None:
        self.reading.calibration = calibration = decision.calibration
        if calibration and calibration.report.winner != CALIBRATED:
            self.reading.warnings.append(calibration.report.verdict)
        elif not calibration and not self.reading.warnings:  # the cause is logged only once
            self.reading.warnings.append(decision.note)

    def finish(self) -> Reading:
        if self.started and self.first_call:
            self.reading.seconds = time.perf_counter() - self.started
            self.reading.calibration_seconds = self.started - self.first_call
        return self.reading


def _with_marks(options: dict[str, Any], marks: set[str]) -> dict[str, Any]:
    """EasyCache answers inside the network, so a mark on each side of it shows what it skipped."""
    theirs = get_all_wrappers(WrappersMP.DIFFUSION_MODEL, options)
    if not theirs:
        return options

    def mark(name: str) -> Any:
        def wrapper(executor: Any, *args: Any, **kwargs: Any) -> Any:
            marks.add(name)
            return executor(*args, **kwargs)

        return wrapper

    keyed = options["wrappers"][WrappersMP.DIFFUSION_MODEL]
    marked = {f"{KEY}_asked": [mark("asked")], **keyed, f"{KEY}_ran": [mark("ran")]}
    return options | {"wrappers": options["wrappers"] | {WrappersMP.DIFFUSION_MODEL: marked}}


@contextmanager
def _our_messages(reading: Reading) -> Iterator[None]:
    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            reading.last_message = record.getMessage().removeprefix("Optimized Sigmas: ")
            if record.levelno >= logging.WARNING:
                reading.warnings.append(reading.last_message)

    log, collector = logging.getLogger(__name__.rpartition(".nodes.")[0]), Collector("INFO")
    log.addHandler(collector)
    try:
        yield
    finally:
        log.removeHandler(collector)


def metered_run(
    noise: Any, guider: Any, sampler: Any, sigmas: Tensor, latent: dict[str, Any]
) -> Sampled:
    """The guider stays as it is."""
    # Imported late, since it brings in much of ComfyUI.
    from comfy_extras.nodes_custom_sampler import SamplerCustomAdvanced

    meter = _Meter(latent["samples"].shape[0])
    guider = copy.copy(guider)
    options = comfy.model_patcher.create_model_options_clone(guider.model_options)
    guider.model_options = options | {LISTENER: meter.hear}
    for kind, wrapper in (
        (WrappersMP.OUTER_SAMPLE, meter.around_run),
        (WrappersMP.APPLY_MODEL, meter.around_model),
    ):
        add_wrapper_with_key(kind, KEY, wrapper, guider.model_options, is_model_options=True)
    with _our_messages(meter.reading):
        outputs = SamplerCustomAdvanced().sample(noise, guider, sampler, sigmas.clone(), latent)
    return Sampled(output=outputs[0], denoised=outputs[1], reading=meter.finish())


def sampler_name(sampler: Any) -> str:
    function = getattr(sampler, "sampler_function", sampler)
    return getattr(function, "__name__", type(function).__name__).removeprefix("sample_")
