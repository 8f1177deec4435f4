"""Gives a dry run its own randomness, which is the same on any device and in any thread."""

from __future__ import annotations

import functools
import json
import random
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CPU = torch.device("cpu")
_FUNCTIONS = {
    *(torch.randn, torch.rand, torch.randint, torch.randperm, torch.normal, torch.poisson),
    *(torch.bernoulli, torch.multinomial, torch.binomial, Tensor.bernoulli, Tensor.multinomial),
    *(torch._standard_gamma, torch._sample_dirichlet),  # for torch.distributions
}
_IN_PLACE = {
    *(Tensor.normal_, Tensor.uniform_, Tensor.random_, Tensor.bernoulli_, Tensor.cauchy_),
    *(Tensor.exponential_, Tensor.geometric_, Tensor.log_normal_),
}
# In older versions of torch, these take no generator.
_LIKE = {
    torch.randn_like: Tensor.normal_,
    torch.rand_like: Tensor.uniform_,
    torch.randint_like: Tensor.random_,
}
# A Brownian tree makes thousands of generators, and uses each of them once.
_MOST_TWINS = 1024


class PrivateNoise(TorchFunctionMode):
    """In this context, and in this thread alone, torch draws all random numbers on the CPU.

    A draw that names a generator comes from a twin of it, so that it stays where it was. Any
    other draw comes from `default`, which is a new generator with the seed 0 unless it is given.
    """

    def __init__(self, default: torch.Generator | None = None) -> None:
        super().__init__()
        self._default = default or torch.Generator(_CPU).manual_seed(0)
        self._twins: Callable[[torch.Generator], dict[int, torch.Generator]]
        self._twins = functools.lru_cache(_MOST_TWINS)(lambda _: {})

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _FUNCTIONS and func not in _IN_PLACE and func not in _LIKE:
            return func(*args, **kwargs or {})
        named = dict(kwargs or {})
        generator = self._twin_of(named.pop("generator", None))
        if func in _LIKE:
            like, *bounds = (named.pop("input"),) if "input" in named else args
            bounds += [named.pop(name) for name in ("low", "high") if name in named]
            func, args, named = _LIKE[func], (torch.empty_like(like, **named), *bounds), {}
        return _drawn_on_cpu(func, args, named, generator)

    def _twin_of(self, generator: torch.Generator | None) -> torch.Generator:
        if generator is None or generator is torch.default_generator:
            return self._default
        seed, by_seed = generator.initial_seed(), self._twins(generator)
        if seed not in by_seed:  # it is new, or has been seeded again
            by_seed.clear()
            by_seed[seed] = torch.Generator(_CPU).manual_seed(seed)
            if generator.device == _CPU:
                by_seed[seed].set_state(generator.get_state())
        return by_seed[seed]


def _drawn_on_cpu(draw: Any, args: Any, named: dict[str, Any], generator: Any) -> Tensor:
    def on_cpu(value: Any) -> Any:
        if draw in _IN_PLACE and value is target:
            return value.new_empty_strided(value.shape, value.stride(), device=_CPU)
        return value.cpu() if isinstance(value, Tensor) else value

    target = args[0] if draw in _IN_PLACE else named.pop("out", None)
    given = [each for each in (*args, *named.values()) if isinstance(each, Tensor) and each.ndim]
    device = (given[0] if given else torch.empty(0, device=named.get("device"))).device
    options = {name: on_cpu(value) for name, value in named.items()}
    if "device" in named or (device != _CPU and not given):
        options["device"] = _CPU
    drawn = draw(*map(on_cpu, args), **options, generator=generator)
    return drawn.to(device) if target is None else target.resize_(drawn.shape).copy_(drawn)


class OtherGenerators:
    """The state of NumPy's and Python's global generators, and of their kin among `values`.

    Neither library can be given a twin for one thread, so a draw from them can only be undone.
    """

    def __init__(self, values: Iterable[object] = ()) -> None:
        kinds = np.random.Generator, np.random.RandomState, random.Random
        generators = [np.random, random, *(each for each in values if type(each) in kinds)]
        self._states = [(each, _state_of(each)) for each in generators]

    def moved(self) -> list[tuple[Any, Any]]:
        def text(state: Any) -> str:
            return json.dumps(state, default=np.ndarray.tolist)

        return [pair for pair in self._states if text(_state_of(pair[0])) != text(pair[1])]

    def restore(self) -> None:
        for generator, state in self.moved():
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            elif hasattr(generator, "set_state"):
                generator.set_state(state)
            else:
                generator.setstate(state)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "get_state"):
        return generator.get_state(legacy=False)
    return generator.getstate()
