"""Hands a WebUI's sampler to Speed Up: its real run, its dry runs, and the way to the network."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...sigmas.hosting import Sampling, dry_negative, dry_options
from ...sigmas.solvers.loop import Callback
from ...sigmas.solvers.stand_in import StandIn
from ..host import replaced
from ..legacy.speed_ups import pass_over_a_call, rewinder
from ..unseen import extensions_state
from .intercepting import intercept
from .timesteps import Timesteps


def sampling_of(
    function: Callable[..., Tensor], denoiser: Any, x: Tensor, named: dict[str, Any]
) -> Sampling:
    """The ordinary render is `function(denoiser, x, **named)`."""
    timesteps, rewind = Timesteps(denoiser) if "timesteps" in named else None, rewinder(denoiser)

    def run(model: Any, x: Tensor, arguments: dict[str, Any]) -> Tensor:
        # Samplers write into their sigmas. `extra_args` is not copied, as a refiner changes it.
        copies = {name: v.clone() for name, v in arguments.items() if isinstance(v, Tensor)}
        call = timesteps.in_timesteps(model) if timesteps else model
        return function(StandIn(denoiser, call), x, **arguments | copies)

    def sampler(model: Any, x: Tensor, callback: Callback | None) -> Tensor:
        rewind()
        return run(model, x, named | {"callback": callback})

    def dry_sampler(answer: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        # The WebUIs turn a sampler's torch.randn_like into the job's next noise, of the job's size.
        with replaced(denoiser.p.rng, "next", lambda: torch.randn_like(x)):
            return run(partial(_dry_call, denoiser, answer), x, dry_options(named, x))

    return Sampling(
        sampler=sampler,
        model=StandIn(denoiser, timesteps.in_sigmas(denoiser)) if timesteps else denoiser,
        x=x,
        callback=named.get("callback"),
        intercept=partial(intercept, denoiser, named["extra_args"], timesteps),
        dry_sampler=dry_sampler,
        snapshot=partial(extensions_state, function),
        on_skip=partial(pass_over_a_call, denoiser),
    )


def _dry_call(
    denoiser: Any, answer: Callable[..., Tensor], x: Tensor, sigma: Tensor, **extra_args: Any
) -> Tensor:
    """CFG++ reads the negative prompt's prediction off the denoiser, or from a hook of its own."""
    denoised = answer(x, sigma)
    negative = dry_negative(denoised)
    denoiser.last_noise_uncond = (x - negative) / sigma.reshape(-1)[0]
    facts = {"input": x, "sigma": sigma, "cond_denoised": denoised, "uncond_denoised": negative}
    for hook in extra_args.get("model_options", {}).get("sampler_post_cfg_function", ()):
        denoised = hook(facts | {"denoised": denoised})
    return denoised
