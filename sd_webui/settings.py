"""Our section of the Settings page, and the values that the user chose there."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import gradio as gr
from modules import paths, shared

from ..sigmas import Cache
from ..sigmas.checks import MAX_ORDER, check_choice, check_integer
from ..sigmas.hosting import EFFORTS
from ..sigmas.solvers.loop import DEFAULT_ORDER
from ..sigmas.solvers.polynomials import POLYNOMIALS
from ..sigmas.steps.options import (
    OBJECTIVES,
    PAPER_PRESETS,
    PRESETS,
    STARTS,
    Options,
    resolve_options,
)

SECTION = ("optimized_sigmas", "Optimized Sigmas")
# The paper's options count under this preset alone. An infotext that names another preset is
# then complete without them, whatever they are set to where it is pasted.
CUSTOM = "custom"
OPTIONS = tuple(field.name for field in fields(Options))

_PAPER = PRESETS["paper"]

Control = tuple[Any, dict[str, Any]]


@dataclass(frozen=True)
class Field:
    default: object
    label: str
    control: Control
    infotext: str | None
    hint: str
    is_shown: bool = True


def _radio(choices: Iterable[str]) -> Control:
    return gr.Radio, {"choices": list(choices)}


def _slider(lowest: float, highest: float, step: float) -> Control:
    return gr.Slider, {"minimum": lowest, "maximum": highest, "step": step}


# Saved settings, API calls and old images depend on these names and infotext keys.
FIELDS = {
    "preset": Field(
        "paper",
        "Preset of the Optimized schedule type",
        _radio([*PAPER_PRESETS, CUSTOM]),
        "Optimized preset",
        "paper for latent models, paper_pixel for pixels; custom uses the six options below",
    ),
    "p": Field(
        float(_PAPER.p),
        "Custom: p",
        _slider(0, 8, 0.1),
        "Optimized p",
        "2 suits latent models, and 1 pixel models",
    ),
    "start": Field(
        _PAPER.start,
        "Custom: start",
        _radio(STARTS),
        "Optimized start",
        "the steps that the optimizer starts from",
    ),
    "order": Field(
        _PAPER.order,
        "Custom: order",
        _slider(1, MAX_ORDER, 1),
        "Optimized order",
        "the highest order of the solver that the steps are optimized for",
    ),
    "polynomial": Field(
        _PAPER.polynomial,
        "Custom: polynomial",
        _radio(POLYNOMIALS),
        "Optimized polynomial",
        "lagrange is UniPC's, taylor DPM++'s",
    ),
    "objective": Field(
        _PAPER.objective,
        "Custom: objective",
        _radio(OBJECTIVES),
        "Optimized objective",
        "released gave the paper's results; printed is its formula; none keeps the start",
    ),
    "min_step": Field(
        float(_PAPER.min_step),
        "Custom: shortest step",
        _slider(0, 10, 0.01),
        "Optimized min step",
        "in λ, half the log of the signal-to-noise ratio",
    ),
    "typed_sigmas": Field(
        "",
        "Sigmas of the Typed Sigmas schedule type",
        (gr.Textbox, {}),
        "Typed sigmas",
        "such as 14.6, 2.3, 0.6, 0; start with timesteps: to give those; "
        "resampled if Sampling steps differs",
    ),
    "sampler_order": Field(
        DEFAULT_ORDER,
        "Order of Optimized UniPC and Optimized DPM++",
        _slider(1, MAX_ORDER, 1),
        "Optimized sampler order",
        "how many predictions each step uses",
    ),
    "effort": Field(
        "default",
        "Calibration effort",
        _radio(EFFORTS),
        "Calibration effort",
        "the most model calls for 5 steps, spent once: "
        + ", ".join(f"{name} {effort.budget(5)}" for name, effort in EFFORTS.items()),
    ),
    # Only an infotext sets these two, as overrides for one job.
    "calibration_data": Field(
        "",
        "The calibrations of a pasted image",
        (gr.Textbox, {}),
        "Calibration data",
        "",
        is_shown=False,
    ),
    "speed_up_data": Field(
        "",
        "The speed-ups of a pasted image",
        (gr.Textbox, {}),
        "Speed Up data",
        "",
        is_shown=False,
    ),
    "cache_folder": Field(
        "",
        "Cache folder",
        (gr.Textbox, shared.hide_dirs),
        None,
        "empty = optimized-sigmas in the WebUI's data folder; OPTIMIZED_SIGMAS_CACHE overrides it",
    ),
}


def register() -> None:
    for name, field in FIELDS.items():
        option = shared.OptionInfo(
            field.default,
            field.label,
            *field.control,
            section=SECTION if field.is_shown else (None, "Hidden options"),
            category_id="sd",
            infotext=field.infotext,
            # As with the host's own folders, a request may not choose where files are written.
            restrict_api=name == "cache_folder",
        )
        shared.opts.add_option(f"{SECTION[0]}_{name}", option.info(field.hint))


def value(name: str) -> Any:
    """Returns the current value, which is an override while a job that has one runs."""
    return getattr(shared.opts, f"{SECTION[0]}_{name}")


@contextmanager
def blamed_on(page: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} See Settings > {page}, and any override settings.") from error


def schedule_options() -> Options:
    with blamed_on(SECTION[1]):
        preset = check_choice("preset", value("preset"), [*PAPER_PRESETS, CUSTOM])
        if preset != CUSTOM:
            return PRESETS[preset]
        return resolve_options("paper", **{name: value(name) for name in OPTIONS})


def sampler_order() -> int:
    with blamed_on(SECTION[1]):
        return check_integer("The sampler order", value("sampler_order"), 1, MAX_ORDER)


def effort() -> str:
    with blamed_on(SECTION[1]):
        return check_choice("effort", value("effort"), EFFORTS)


def cache() -> Cache:
    chosen = Path(value("cache_folder").strip() or "optimized-sigmas").expanduser()
    return Cache.locate(Path(paths.data_path) / chosen)
