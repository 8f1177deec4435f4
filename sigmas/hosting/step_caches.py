"""Notices a step cache of any name, by the layers that a model call leaves out."""

from __future__ import annotations

import torch

from ..learning.probe import GOLDEN_RATIO

STEP_CACHE = "a patch answers some model calls from earlier ones"
STEP_CACHE_ADVICE = "Remove that step cache, or choose another sampler"
_WATCHED_LAYERS = 64
# Prompts and ControlNets that come and go change a few layers. A cache leaves out most.
_LEAST_SHARE = 0.6
# A run's first call may also work out, for all the others, what depends on the prompt alone.
_LEAST_SHARE_OF_FIRST = 0.25


class CacheDetector:
    """Hooks some of the network's layers, and sets `saw_a_cache` if a call leaves most out.

    A run under a cache is not the image that the user wants, so nothing may be fitted to it.
    """

    def __init__(self, network: torch.nn.Module | None) -> None:
        self.network, self.saw_a_cache = network, False
        self._ran: set[torch.nn.Module] = set()
        # The layers of each earlier call, and the least share of them that another call runs.
        self._earlier: set[tuple[frozenset[torch.nn.Module], float]] = set()
        self.is_first_call = True

    def __enter__(self) -> CacheDetector:
        modules = () if self.network is None else self.network.modules()
        layers = [each for each in modules if each._parameters or "weight" in vars(each)]
        layers = [each for each in layers if not isinstance(each, torch.jit.ScriptModule)]
        # An irrational stride does not land on the same layer of every block.
        places = {int(n * GOLDEN_RATIO % 1 * len(layers)) for n in range(_WATCHED_LAYERS)}
        watched = layers if len(layers) <= _WATCHED_LAYERS else [layers[n] for n in places]
        self._hooks = [layer.register_forward_pre_hook(self._note) for layer in watched]
        return self

    def __exit__(self, *_: object) -> None:
        for hook in self._hooks:
            hook.remove()

    def after_call(self) -> None:
        this = frozenset(self._ran), _LEAST_SHARE_OF_FIRST if self.is_first_call else _LEAST_SHARE
        self._ran.clear()
        self._earlier.add(this)
        self.is_first_call = False
        # A network that takes its layers in turns runs others instead, and a cache runs none.
        pairs = (pair for other in self._earlier for pair in [(this, other), (other, this)])
        if any(few < many and len(few) < share * len(many) for (few, _), (many, share) in pairs):
            self.saw_a_cache = True

    def _note(self, layer: torch.nn.Module, _: object) -> None:
        self._ran.add(layer)
