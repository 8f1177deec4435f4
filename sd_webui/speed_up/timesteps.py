"""DDIM, PLMS and UniPC call the model with a time step and a scaled x, and get the noise back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import host

Call = Callable[..., Tensor]


class Timesteps:
    """Translates each call into x, sigma and the denoised latent for the core, and back.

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
            sigma, scale = self._levels(timestep, scaled)
            self._asked, self._answered = (scaled, timestep, x := scaled * scale), ()
            denoised = model(x, sigma.flatten(), **extra_args)
            if self._answered and denoised is self._answered[1]:
                return self._answered[0]
            return self.noise(scaled, timestep, denoised)

        return call

    def in_sigmas(self, denoiser: Call) -> Call:
        def call(x: Tensor, _: Tensor, **extra_args: Any) -> Tensor:
            scaled, timestep, asked = self._asked
            sigma, scale = self._levels(timestep, x)
            noise = denoiser(scaled if x is asked else x / scale, timestep, **extra_args)
            denoised = x - sigma * noise
            self._answered = (noise, denoised) if x is asked else ()
            return denoised

        return call

    def denoised(self, scaled: Tensor, timestep: Tensor, noise: Tensor) -> Tensor:
        sigma, scale = self._levels(timestep, scaled)
        return scaled * scale - sigma * noise

    def noise(self, scaled: Tensor, timestep: Tensor, denoised: Tensor) -> Tensor:
        sigma, scale = self._levels(timestep, scaled)
        return (scaled * scale - denoised) / sigma

    def _levels(self, timestep: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns sigma, and the factor by which x was scaled down, each as (rows, 1, ...)."""
        index = timestep.round().long().clamp(0, len(self._table) - 1).to(self._table.device)
        sigma = self._table[index].to(x).reshape(-1, *[1] * (x.ndim - 1))
        return sigma, (1 + sigma**2).sqrt()
