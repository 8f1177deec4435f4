"""Reads a model's noise schedule and talks to the user, in any WebUI."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ..sigmas import NoiseSchedule

SENDER = "Optimized Sigmas"


def sigma_table(inner_model: Any) -> Tensor:
    """Returns the sigma of each time step. The wrapper of DDIM, PLMS and UniPC has only alphas."""
    if hasattr(inner_model, "sigmas"):
        return inner_model.sigmas
    alphas = inner_model.inner_model.alphas_cumprod.float()
    return ((1 - alphas) / alphas).sqrt()


def is_flow(inner_model: Any) -> bool:
    """Each host marks flow models in its own way, but only their tables stop at 1."""
    return float(sigma_table(inner_model).max()) <= 1 + 1e-6


def noise_schedule(inner_model: Any) -> NoiseSchedule:
    return NoiseSchedule.from_sigmas(sigma_table(inner_model), is_flow(inner_model))


def cfg_scale(p: Any, given: float | None) -> float | None:
    """The Forge family replaces the scale for the hires pass inside its denoiser."""
    return getattr(p, "hr_cfg", given) if p.is_hr_pass else given


@contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Gives an object or module this attribute for a while, and leaves no trace of it."""
    own = vars(owner)
    before = {name: own[name]} if name in own else {}
    own[name] = value
    try:
        yield
    finally:
        own.pop(name, None)
        own.update(before)


def wrap_once(module: object, name: str, wrapper: Callable[..., object]) -> None:
    """Sends a function's calls to `wrapper(function, ...)`. Reload UI keeps the host's modules."""
    usual = getattr(module, name, None)
    # `functools.wraps` hands the mark on, also to another extension's wrapper round ours.
    if usual is not None and not hasattr(usual, "optimized_sigmas_wrapper"):
        wrapped = functools.wraps(usual)(functools.partial(wrapper, usual))
        vars(wrapped)["optimized_sigmas_wrapper"] = wrapper
        setattr(module, name, wrapped)


def log(message: str) -> None:
    # The WebUIs show no log record below a warning, and report their own work with print.
    print(f"\n{SENDER}: {message}", flush=True)


def users_job(p: Any) -> Any:
    """Returns `p`, or the job within which an extension such as ADetailer has started it."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "process_images_inner":
            p = frame.f_locals.get("p", p)
        frame = frame.f_back
    return p


def place_of(p: Any) -> str:
    """Says whether this is the first pass, the hires pass, or one that an extension has added."""
    if users_job(p) is not p:
        return "added"
    return "hires" if p.is_hr_pass else "first"


def comment(p: Any, message: str) -> bool:
    """Writes under the image in the browser, once for each job. Returns whether it was new."""
    job, text = users_job(p), f"{SENDER}: {message}"
    is_new = text not in job.comments
    job.comment(text)
    return is_new


def note(p: Any, message: str) -> None:
    """Writes under the image and to the console, once for each job."""
    if comment(p, message):
        log(message)
