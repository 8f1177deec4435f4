"""Makes or skips the passes through a pipeline's networks."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only

from ..sigmas.hosting import STEP_CACHE, CacheDetector
from .marks import marked, unmarked

_MOST_PASSES = 32


class _Pass(NamedTuple):
    """`form` is all that should stay the same from call to call."""

    form: list[object]
    stand_in: Any


class Passes:
    """A call may be skipped if its first pass has the form that it had at the last real call.

    `phase` counts the forms, so it rises with another expert, prompt or ControlNet strength. If
    there is an `obstacle`, every later pass is made.
    """

    def __init__(self) -> None:
        self.phase, self.obstacle = 0, ""
        self._last_real: list[_Pass] = []
        self._these: list[_Pass] = []
        self._is_planned, self._is_skipping = True, False
        # Whether the last call changed its form after it was too late to make it real.
        self._is_behind = False
        self._times: list[object] = []
        self._detectors: dict[nn.Module, CacheDetector] = {}
        self._ran: set[nn.Module] = set()
        self._hooks = ExitStack()

    def make(
        self,
        name: str,
        network: nn.Module,
        args: Any,
        kwargs: Any,
        setting: object,
        is_planned: bool,
    ) -> Any:
        """Returns the network's output, or a stand-in for it on a skipped call."""
        self.refuse_marked((args, kwargs))
        args, kwargs = unmarked((args, kwargs))
        if self.obstacle:
            self._ran.add(network)
            return network(*args, **kwargs)
        form, place = [name, *_form(args, kwargs, setting)], len(self._these)
        is_known = place < len(self._last_real) and self._last_real[place].form == form
        if not place:
            is_tile = self._repeats_first_time(args, kwargs)
            self._is_planned = is_planned
            self._is_skipping = is_known and not (is_planned or self._is_behind or is_tile)
        # A ControlNet's outputs are large, and reach only a network that is skipped as well.
        is_control = "controlnet" in name
        if self._is_skipping and is_known:
            stand_in = self._last_real[place].stand_in
            output = tree_map_only(Tensor, Tensor.clone, stand_in)
        else:
            self._look_for_a_cache(network)
            output = network(*args, **kwargs)
            stand_in = tree_map_only(Tensor, _zeros if is_control else Tensor.clone, output)
        self._these.append(_Pass(form, stand_in))
        if any(isinstance(each, Tensor) and each.requires_grad for each in tree_flatten(output)[0]):
            self.obstacle = "this pipeline runs its network with gradients"
        if place >= _MOST_PASSES:
            self.obstacle = f"this pipeline makes more than {_MOST_PASSES} passes in a call"
        return output if is_control or self.obstacle else marked(output)

    def refuse_marked(self, values: Any) -> None:
        """Takes a sample or a pass's inputs, which an output may reach only through `step`."""
        if unmarked(values) is not values:
            self.obstacle = "this pipeline uses its network's output outside the scheduler's `step`"

    def end_call(self) -> bool:
        """Returns whether the call reached no network."""
        has_changed = [each.form for each in self._these] != [each.form for each in self._last_real]
        is_skipped = self._is_skipping and not self._ran
        self._is_behind = self._is_skipping and has_changed
        if not self._is_skipping:
            self.phase += has_changed or not self._is_planned
            self._last_real = self._these
            for detector in (self._detectors[each] for each in self._ran & set(self._detectors)):
                detector.after_call()
                self.obstacle = STEP_CACHE if detector.saw_a_cache else self.obstacle
        self._these, self._ran, self._is_skipping = [], set(), False
        return is_skipped

    def close(self) -> None:
        self._hooks.close()
        self._these, self._last_real = [], []

    def _repeats_first_time(self, args: Any, kwargs: Any) -> bool:
        """Whether this is the second call, at the time step of the first, as with tiles."""
        if len(self._times) > 1:
            return False
        time = kwargs.get("timestep", args[1] if len(args) > 1 else None)
        self._times.append([_total(each) for each in tree_flatten(time)[0]])
        return self._times[:1] == self._times[1:]

    def _look_for_a_cache(self, network: nn.Module) -> None:
        self._ran.add(network)
        if network in self._detectors:
            return
        parts = list(network.modules())
        registries = [vars(part).get("_diffusers_hook") for part in parts]
        if any(hook._is_stateful for each in registries if each for hook in each.hooks.values()):
            self.obstacle = "a step cache is on; call `disable_cache()` on the network"
        # A new hook would make torch compile the network again.
        watched = None if any(map(_is_compiled, parts)) else network
        self._detectors[network] = self._hooks.enter_context(CacheDetector(watched))


def _form(args: Any, kwargs: Any, setting: object) -> list[object]:
    """Returns the shapes of a pass's tensors, its plain options, and a checksum of its prompt."""
    options = {name: value for name, value in kwargs.items() if name != "timestep"}
    tensors, plain = tree_flatten((args, options, setting))[0], tree_flatten((options, setting))[0]
    return [
        *(each.shape for each in tensors if isinstance(each, Tensor)),
        *(each for each in plain if isinstance(each, bool | int | float | str | None)),
        *map(_total, tree_flatten(kwargs.get("encoder_hidden_states"))[0]),
    ]


def _is_compiled(module: nn.Module) -> bool:
    in_place = getattr(module, "_compiled_call_impl", None) is not None
    return in_place or hasattr(module.forward, "_torchdynamo_orig_callable")


def _total(value: object) -> object:
    return float(value.sum(dtype=torch.float32)) if isinstance(value, Tensor) else repr(value)


def _zeros(like: Tensor) -> Tensor:
    return like.new_zeros(()).expand(like.shape)
