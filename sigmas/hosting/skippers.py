"""Notices a step cache of any name, by the layers that a model call leaves out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from ..calibrating.trials import CalibrationError

_WATCHED_LAYERS = 32
# Prompts and ControlNets that come and go change a few layers. A cache leaves out most.
_LEAST_SHARE = 0.6


@contextmanager
def watch_for_skipping(network: torch.nn.Module | None) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each model call. It raises once a call has skipped work.

    A long run under a cache is not the image that the user wants, so nothing may be fitted to it.
    """
    modules = () if network is None else network.modules()
    layers = [module for module in modules if getattr(module, "weight", None) is not None]
    ran: set[torch.nn.Module] = set()
    counts: set[int] = set()

    def after_call() -> None:
        counts.add(len(ran))
        ran.clear()
        if min(counts) < _LEAST_SHARE * max(counts):
            raise CalibrationError("A patch answers some model calls from earlier ones.")

    watched = layers[:: max(1, len(layers) // _WATCHED_LAYERS)]
    hooks = [layer.register_forward_pre_hook(lambda ran_, _: ran.add(ran_)) for layer in watched]
    try:
        yield after_call
    finally:
        for hook in hooks:
            hook.remove()
