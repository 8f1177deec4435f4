"""Sends a denoiser's requests of the network to Speed Up, for each prompt and below guidance."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from modules import scripts, shared
from torch import Tensor

from ...sigmas.hosting import Answer
from ..describing import model, prompts
from ..host import replaced
from .timesteps import Timesteps

# The function that makes the passes in Forge and Forge Neo, in reForge, and in Forge Classic.
_FORGE_FUNCTIONS = (
    ("backend.sampling.sampling_function", "calc_cond_uncond_batch"),
    ("ldm_patched.modules.samplers", "calc_cond_batch"),
    ("ldm_patched.modules.samplers", "calc_cond_uncond_batch"),
)


@contextmanager
def intercept(
    denoiser: Any, extra_args: dict[str, Any], timesteps: Timesteps | None, answer: Answer
) -> Iterator[None]:
    requests = _Requests(denoiser, extra_args, timesteps, answer)
    with ExitStack() as stack:

        def wrap(owner: object, name: str, wrapper: Callable[..., object]) -> None:
            stack.enter_context(replaced(owner, name, partial(wrapper, getattr(owner, name))))

        def switch_to_refiner(usual: Callable[[], object]) -> None:
            usual()
            wrap(denoiser.inner_model, "forward", requests.by_row)

        if model.patcher() is None:
            wrap(denoiser.inner_model, "forward", requests.by_row)
            wrap(denoiser, "update_inner_model", switch_to_refiner)
        else:
            # These hosts have no hook between guidance and ControlNet, so a module is patched.
            for module, name in _forge_functions():
                wrap(module, name, partial(requests.by_prompt, module))
        yield


def _forge_functions() -> set[tuple[object, str]]:
    """Scripts such as perturbed-attention guidance import the function for passes of their own."""
    for home, name in _FORGE_FUNCTIONS:
        if function := getattr(sys.modules.get(home), name, None):
            modules = sys.modules[home], *(script.module for script in scripts.scripts_data)
            return {(module, name) for module in modules if vars(module).get(name) is function}
    return set()


@dataclass(frozen=True)
class _Requests:
    """A prompt is named by its place in the call. After an edit or a refiner it is a new one."""

    denoiser: Any
    extra_args: dict[str, Any]
    timesteps: Timesteps | None
    answer: Answer
    _counts: Counter[Hashable] = field(default_factory=Counter)
    # Holds the prediction for the present call's first prompt.
    _first: list[Tensor] = field(default_factory=list)

    def by_prompt(self, caller: object, usual: Any, *arguments: Any, **named: Any) -> Any:
        """Stands for the Forge family's function, which returns a latent for each prompt."""
        if named:
            return usual(*arguments, **named)
        _, *given, x, _, _ = arguments
        conds, request = given if len(given) == 2 else given[0], (caller, self._count(caller, 1))
        names = [self._name(request, at) if cond else None for at, cond in enumerate(conds)]
        answers = self.answer(names, lambda: usual(*arguments))
        return [torch.zeros_like(x) if answer is None else answer for answer in answers]

    def by_row(self, usual: Any, x: Tensor, sigma: Tensor, *rest: Any, **named: Any) -> Tensor:
        """Stands for AUTOMATIC1111's model, which gets a call's rows in one or more parts.

        Each image has a row for each term of its prompt. Then comes a row for each negative prompt.
        """
        batch, first = self.extra_args["cond"].batch, self._count(None, len(x))
        places = [(term, image) for image, terms in enumerate(batch) for term in range(len(terms))]
        places += [(-1 - row // len(batch), row % len(batch)) for row in range(first + len(x))]
        places = places[first : first + len(x)]
        last_images, real = dict(places), list[Any]()

        def network() -> list[Tensor]:
            output = usual(x, sigma, *rest, **named)
            denoised = self.timesteps.denoised(x, sigma, output) if self.timesteps else output
            rows, latents = dict(zip(places, denoised, strict=True)), list[Tensor]()
            zeros = denoised.new_zeros(len(batch), *denoised.shape[1:])
            for term in last_images:
                # An absent row repeats the call's first prompt, so that it adds no guidance.
                absent = self._first[0] if first or latents else zeros
                latents.append(torch.stack([rows.get((term, n), r) for n, r in enumerate(absent)]))
                if not first:
                    self._first[:] = latents[:1]
            real[:] = output, latents[0]
            return latents

        answers: Any = self.answer([self._name(*place) for place in last_images.items()], network)
        if not (first or real):
            self._first[:] = answers[:1]
        if real and answers[0] is real[1]:
            return real[0]
        by_term = dict(zip(last_images, answers, strict=True))
        denoised = torch.stack([by_term[term][image] for term, image in places])
        return self.timesteps.noise(x, sigma, denoised) if self.timesteps else denoised

    def _count(self, kind: object, more: int) -> int:
        """Returns how many of this kind the present call has had, and then adds `more`."""
        self._counts[self.denoiser.step, kind] += more
        return self._counts[self.denoiser.step, kind] - more

    def _name(self, *place: Hashable) -> Hashable:
        step, calls = self.denoiser.step, self.denoiser.total_steps
        ends = {end for _, end in prompts.edits(self.extra_args, range(max(step + 1, calls)))}
        # `[cat|dog]` keeps its first prompt for two calls, and one forecast would only add error.
        stage = step if len(ends) >= 0.75 * calls else sum(end < step for end in ends)
        return *place, stage, shared.sd_model.sd_checkpoint_info.filename
