"""Step caches as patches on a ComfyUI model, and the settings that each is tried at."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from torch import Tensor

from tools.comfy.in_process import comfy

from ..models.subject import ROWS_AT_ONCE, Subject
from .stock import stock_method
from .taylorseer import Forecaster

TAYLORSEER = "TaylorSeer"
_THRESHOLDS = ((0.02,), (0.05,), (0.2,), (0.5,))
# ComfyUI's take a threshold, and TaylorSeer an interval and an order.
SETTINGS: dict[str, Sequence[tuple[Any, ...]]] = {
    "EasyCache": _THRESHOLDS,
    "LazyCache": _THRESHOLDS,
    TAYLORSEER: ((2, 1), (2, 2), (3, 1), (3, 2), (5, 1)),
}
# The nodes' defaults.
_START, _END = 0.15, 0.95


def with_comfyuis_cache(patcher: Any, name: str, threshold: float, start: float = _START) -> Any:
    node = getattr(import_module("comfy_extras.nodes_easycache"), f"{name}Node")
    patched = node.execute(patcher, threshold, start, _END, False)[0]
    # It decides from every eighth row and column, which on our latents would be 4 to 16 places.
    patched.model_options["transformer_options"]["easycache"].subsample_factor = 1
    return patched


def _with_taylorseer(patcher: Any, interval: int, order: int) -> Any:
    # A run's conditionings have ids of their own, so each run and prompt starts afresh.
    forecasters: dict[object, Forecaster] = defaultdict(lambda: Forecaster(interval, order))

    def forecast(network: Any, *arguments: Any, **extra: Any) -> Tensor:
        prompts = tuple(extra["transformer_options"]["uuids"])
        return forecasters[prompts](network, *arguments, **extra)

    patched = patcher.clone()
    patched.add_wrapper(comfy().patcher_extension.WrappersMP.DIFFUSION_MODEL, forecast)
    return patched


@dataclass(frozen=True)
class Cached:
    """A stock pair with a step cache."""

    cache: str
    setting: tuple[Any, ...]
    pair: str
    steps: int

    def render(self, subject: Subject, seeds: Sequence[int]) -> Tensor:
        if self.cache == TAYLORSEER:
            patcher, batch = _with_taylorseer(subject.patcher, *self.setting), ROWS_AT_ONCE
        else:  # these decide for a whole batch at once, so each image gets a run of its own
            patcher, batch = with_comfyuis_cache(subject.patcher, self.cache, *self.setting), 1
        sampler, sigmas = stock_method(subject, self.pair, self.steps)
        return subject.render_in_host(patcher, sampler, sigmas, seeds, batch)
