"""One call of the host's sampler function, in a form that the core can make again and again."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from modules import shared
from torch import Tensor

from ...sigmas.hosting import Callback, Loop, Run, Sampling, StandIn
from ..describing import model
from ..unseen import extensions_state, kept, no_preview, unseen_run
from .noise import JobNoise
from .timesteps import Timesteps


class Pass:
    """`named` holds the arguments after `denoiser` and `x`."""

    def __init__(
        self,
        usual: Callable[..., Tensor],
        denoiser: Any,
        x: Tensor,
        named: dict[str, Any],
        run: Run,
    ) -> None:
        self.usual, self.denoiser, self.x, self.named, self.run = usual, denoiser, x, named, run
        self.timesteps = Timesteps(denoiser) if "timesteps" in named else None
        self.checkpoint = shared.sd_model.sd_checkpoint_info
        self.extensions, self.noise = extensions_state(), JobNoise(denoiser.p)
        self.renders = self.real_calls = 0

    def render(self, loop: Loop, is_shown: bool) -> Tensor:
        if is_shown:
            result = self._from_the_start(loop, self._real_call)
            # The host returns this if the try-out that may follow is interrupted.
            self.denoiser.sampler.last_latent = result
            return result
        if shared.sd_model.sd_checkpoint_info != self.checkpoint:
            return self.x  # no host can switch back from its refiner, so nothing is tried
        with unseen_run(self.denoiser), kept(shared.state, "textinfo"):
            shared.state.textinfo = "Speed Up: trying what it has learnt, once."
            return self._from_the_start(loop, self._unseen_call)

    def _from_the_start(self, loop: Loop, call: Callable[..., Tensor]) -> Tensor:
        if self.renders:
            self.extensions.restore()
        self.renders += 1
        answer = call if self.timesteps is None else self.timesteps.in_sigmas(call)
        return loop(
            Sampling(
                run=self.run,
                sampler=self._sample,
                model=StandIn(self.denoiser, answer),
                x=self.x,
                callback=self.named.get("callback"),
            )
        )

    def _sample(self, answer: Any, x: Tensor, callback: Callback | None) -> Tensor:
        def counted(*arguments: Any, **named: Any) -> Tensor:
            before = self.real_calls
            prediction = answer(*arguments, **named)
            if self.real_calls == before:
                self._pass_over_a_call()
            return prediction

        call = counted if self.timesteps is None else self.timesteps.in_timesteps(counted)
        # Samplers write into their sigmas. `extra_args` stays the host's, which a refiner changes.
        named = {n: v.clone() if isinstance(v, Tensor) else v for n, v in self.named.items()}
        self.denoiser.step = shared.state.sampling_step = 0
        if callback is not None:
            self.noise.rewind()
            return self.usual(StandIn(answer, call), x, **named | {"callback": callback})
        with self.noise.rewound():
            silent = {"callback": _note_step, "disable": True}
            return self.usual(StandIn(answer, call), x, **named | silent)

    def _real_call(self, *arguments: Any, **named: Any) -> Tensor:
        self.real_calls += 1
        return self.denoiser(*arguments, **named)

    def _unseen_call(self, *arguments: Any, **named: Any) -> Tensor:
        with no_preview():
            return self._real_call(*arguments, **named)

    def _pass_over_a_call(self) -> None:
        """Prompt edits and the refiner go by the denoiser's count.

        Under a mask the Forge family draws noise in every call, and later calls must get their own.
        """
        self.denoiser.step += 1
        if self.denoiser.mask is not None and model.patcher() is not None:
            torch.randn_like(self.denoiser.init_latent)


def _note_step(step: dict[str, Any]) -> None:
    """Extensions with a range of steps read this."""
    shared.state.sampling_step = step["i"]
