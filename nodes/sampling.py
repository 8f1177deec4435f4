"""Hands a ComfyUI sampler to Speed Up: its real run, its dry runs, and the way to the network."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import comfy.model_patcher
import torch
from torch import Tensor

from ..sigmas.hosting import Answer, Sampling, Snapshot, UnreadableError, dry_negative, dry_options
from ..sigmas.solvers.stand_in import StandIn

_HANDLER = "context_handler"
_OWN_CACHE = "ComfyUI's EasyCache or LazyCache acts on this model already"


def sampling_of(
    function: Callable[..., Tensor], model: Any, x: Tensor, sigmas: Tensor, named: dict[str, Any]
) -> Sampling:
    """The ordinary render is `function(model, x, sigmas, **named)`."""
    # These options are a copy that belongs to this run alone.
    options = named["extra_args"]["model_options"]

    def sampler(model: Any, x: Tensor, callback: Any) -> Tensor:
        return function(model, x, sigmas, **named | {"callback": callback})

    def dry_sampler(answer: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        levels, arguments = sigmas.to(x.device, copy=True), dry_options(named, x)
        bare = {"transformer_options": {"sample_sigmas": levels}, _HANDLER: options.get(_HANDLER)}
        arguments["extra_args"] |= {"model_options": bare, "denoise_mask": None}
        return function(_dry_model(model, answer), x, levels, **arguments)

    @contextmanager
    def intercept(answer: Answer) -> Iterator[None]:
        theirs = options.get(_HANDLER)
        options[_HANDLER] = _Handler(answer, theirs)
        try:
            yield
        finally:
            del options[_HANDLER]
            options.update({_HANDLER: theirs} if theirs else {})

    def snapshot() -> Snapshot:
        own = [value for name, value in named.items() if name not in ("extra_args", "callback")]
        return Snapshot([function, model, *own], _is_shared)

    return Sampling(
        sampler=sampler,
        model=model,
        x=x,
        callback=named.get("callback"),
        intercept=intercept,
        dry_sampler=dry_sampler,
        snapshot=snapshot,
        obstacle=_OWN_CACHE if "easycache" in options.get("transformer_options", {}) else None,
    )


def _is_shared(value: object) -> bool:
    """No sampler keeps its state in weights, and the server's own thread may be changing it."""
    is_server = type(value).__module__ == "server"
    return is_server or isinstance(value, torch.nn.Module | comfy.model_patcher.ModelPatcher)


def _dry_model(model: Any, answer: Callable[[Tensor, Tensor], Tensor]) -> StandIn:
    """It runs the hooks that the sampler itself installs, as CFG++ does to see the negative."""

    def call(x: Tensor, sigma: Tensor, *_: Any, model_options: Any = None, **__: Any) -> Tensor:
        denoised, options = answer(x, sigma), model_options or {}
        if _HANDLER not in options:
            raise UnreadableError("this sampler calls the model with options of its own")
        facts = {"input": x, "sigma": sigma, "model_options": options, "cond_scale": 1.0}
        facts |= {"model": model.inner_model.inner_model, "cond": None, "uncond": None}
        facts |= {"cond_denoised": denoised, "uncond_denoised": dry_negative(denoised)}
        for hook in options.get("sampler_post_cfg_function", ()):
            denoised = hook(facts | {"denoised": denoised})
        return denoised

    return StandIn(model, call)


class _Handler:
    """Stands where ComfyUI's handler of context windows does, and calls that one if there is one.

    Every guider and guidance patch reaches the network through this place, and it lies above the
    windows, which may move from step to step.
    """

    def __init__(self, answer: Answer, theirs: Any) -> None:
        self._answer, self._theirs = answer, theirs
        # The sigma and the plain options of the latest call's first request.
        self._first: tuple[Tensor | None, set[Hashable]] = None, set()

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_theirs"), name)

    def should_use_context(self, *_: Any) -> bool:
        return True

    def execute(
        self, calculate: Any, model: Any, conds: Any, x: Tensor, sigma: Tensor, options: Any
    ) -> list[Tensor]:
        def network() -> list[Tensor]:
            request = model, conds, x, sigma, options
            if self._theirs is not None and self._theirs.should_use_context(*request):
                return self._theirs.execute(calculate, *request)
            return calculate(*request)

        plain = _plain_options(options)
        if self._first[0] is not sigma:
            self._first = sigma, plain
        # A guider may ask for a prompt again with a flag of its own set, as LTX's do.
        patches = _patches_in(options), frozenset(plain ^ self._first[1])
        acting = [_acting(cond or (), sigma) for cond in conds]
        answers = self._answer([(each, patches) if each else None for each in acting], network)
        return [torch.zeros_like(x) if answer is None else answer for answer in answers]


def _acting(cond: Any, sigma: Tensor) -> tuple[Hashable, ...]:
    """Names the parts of a prompt whose range holds this sigma."""
    return tuple(
        part.get("uuid")
        for part in cond
        if not ("timestep_start" in part and sigma[0] > part["timestep_start"])
        and not ("timestep_end" in part and sigma[0] < part["timestep_end"])
    )


def _plain_options(options: dict[str, Any]) -> set[Hashable]:
    def is_plain(value: object) -> bool:
        items = value if isinstance(value, list | tuple | set | frozenset) else [value]
        return all(isinstance(item, str | int | float) for item in items)

    held = options.get("transformer_options", {})
    return {(name, repr(value)) for name, value in held.items() if is_plain(value)}


def _patches_in(options: dict[str, Any]) -> Hashable:
    """Tells the extra pass of PAG or skip-layer guidance from the plain pass of the same prompt."""
    held = options.get("transformer_options", {})
    replaced = held.get("patches_replace", {})
    return (
        frozenset((kind, len(patches)) for kind, patches in held.get("patches", {}).items()),
        frozenset((kind, place) for kind, places in replaced.items() for place in places),
    )
