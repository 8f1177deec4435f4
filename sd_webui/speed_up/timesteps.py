"""DDIM, PLMS and UniPC call the model with a time step and a scaled x, and get the noise back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import host

Call = Callable[..., Tensor]


class Timesteps:
    """Translates each call for the core, and back for the host.

    What the core hands on untouched is not translated twice, so an ordinary render stays exact.
    """

    def __init__(self, denoiser: Any) -> None:
        self._table = host.sigma_table(denoiser.inner_model)
        # Of the call under way: the sampler's x and time step, and that x in the core's terms.
        self._asked: tuple[Tensor, ...] = ()
        # If the host was given that very x: its noise, and that in the core's terms.
        self._answered: tuple[Tensor, ...] = ()

    def in_timesteps(self, model: Call) -> Call:
        def call(scaled: Tensor, timestep: Tensor, **extra_args: Any) -> Tensor:
            index = timestep.round().long().clamp(0, len(self._table) - 1)
            sigma = self._table[index.to(self._table.device)].to(scaled.device)
            x = scaled * _scale(sigma, scaled)
            self._asked, self._answered = (scaled, timestep, x), ()
            denoised = model(x, sigma, **extra_args)
            if self._answered and denoised is self._answered[1]:
                return self._answered[0]
            return (x - denoised) / _along_rows(sigma, x)

        return call

    def in_sigmas(self, denoiser: Call) -> Call:
        def call(x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor:
            scaled, timestep, asked = self._asked
            noise = denoiser(scaled if x is asked else x / _scale(sigma, x), timestep, **extra_args)
            denoised = x - _along_rows(sigma, x) * noise
            self._answered = (noise, denoised) if x is asked else ()
            return denoised

        return call


def _scale(sigma: Tensor, x: Tensor) -> Tensor:
    return _along_rows((1 + sigma**2).sqrt(), x)


def _along_rows(values: Tensor, x: Tensor) -> Tensor:
    return values.to(x).reshape(-1, *[1] * (x.ndim - 1))
