"""What a host hands over, where it would have called the user's sampler."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..learning.snapshot import Snapshot
from ..solvers.loop import Callback, Model
from .answering import Answer
from .reading import DryRun


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """The ordinary render is `sampler(model, x, callback)`.

    `model(x, sigma, ...)` returns the denoised latent, after guidance and masks. While the context
    of `intercept(answer)` is open, every request that it makes of the network goes to `answer`.

    `dry_sampler(model, x)` runs the same sampler on a latent of any size and on a model that takes
    x and sigma alone. It shows nothing, uses none of the user's guidance patches, and draws the
    same noise for any seed. x may be on the CPU, wherever the real latent is.

    `snapshot` notes all that the sampler can reach. In a host that makes one render at a time,
    that is put back after each dry run, and so are torch's global generators. Where Speed Up
    `shares_process` with other threads, nothing is put back, and `dry_sampler` works on copies.

    An `obstacle` says why the run must stay as it is, in words that follow "because". `on_skip` is
    for the runner of format 3, which leaves out whole model calls that a host may be counting.
    """

    sampler: Callable[[Model, Tensor, Callback | None], Tensor]
    model: Model
    x: Tensor
    callback: Callback | None = None
    intercept: Callable[[Answer], AbstractContextManager[object]]
    dry_sampler: DryRun
    snapshot: Callable[[], Snapshot] = lambda: Snapshot((), lambda _: True)
    shares_process: bool = False
    obstacle: str | None = None
    on_skip: Callable[[], object] = lambda: None


def dry_options(named: Mapping[str, Any], x: Tensor) -> dict[str, Any]:
    """Turns the keyword arguments of a k-diffusion sampler into those for a dry run on `x`."""
    extra_args = dict(named.get("extra_args") or {})
    if "seed" in extra_args:
        extra_args["seed"] = 0
    if x.is_cpu:
        named = {name: v.cpu() if isinstance(v, Tensor) else v for name, v in named.items()}
    # Some samplers take it for granted that there is a callback.
    dry = {**named, "extra_args": extra_args, "callback": lambda _: None, "disable": True}
    if dry.get("noise_sampler") is not None:
        dry["noise_sampler"] = lambda *_, **__: torch.randn_like(x)
    return dry
