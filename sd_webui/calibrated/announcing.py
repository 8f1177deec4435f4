"""Keeps Forge Neo's list of a run's sigmas true to the calls that are made."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..describing import model


@contextmanager
def announced(calls: Tensor, first_sigma: float) -> Iterator[None]:
    """The host's list also holds the steps before and after ours: img2img's, or a refiner's."""
    patcher = model.patcher()
    options = {} if patcher is None else patcher.model_options.get("transformer_options", {})
    hosts = options.get(model.ANNOUNCED_SIGMAS)
    if hosts is None:
        yield
        return
    before, after = hosts[hosts > first_sigma], hosts[hosts < float(calls[-1])]
    options[model.ANNOUNCED_SIGMAS] = torch.cat([before, calls.to(hosts), after])
    try:
        yield
    finally:
        options[model.ANNOUNCED_SIGMAS] = hosts
