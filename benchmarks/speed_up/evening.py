"""An artist's evening: each render changes one thing. Each peer keeps one setting throughout."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..models.zoo import Recipe
from ..peers.caches import TAYLORSEER, with_comfyuis_cache
from .jobs import Job, Result
from .peers import FEWER, SPECTRUM, STARTS, THRESHOLDS, Forecast, descend

# Each of seven things changes five times, after a first render with `euler` at 20 steps.
_CHANGES: tuple[tuple[str, Any], ...] = (
    *(("prompt", 2), ("cfg", 6), ("steps", 30), ("sampler", "dpmpp_2m")),
    *(("size", 1.5), ("denoise", 0.5), ("mask", 0.25)),
    *(("denoise", 1.0), ("mask", 0.0), ("prompt", 3), ("size", 1.0)),
    *(("steps", 25), ("sampler", "euler_ancestral"), ("cfg", 3)),
    *(("prompt", 4), ("sampler", "res_multistep"), ("steps", 20), ("cfg", 1)),
    *(("size", 1.25), ("mask", 0.5), ("denoise", 0.75)),
    *(("mask", 0.0), ("denoise", 1.0), ("prompt", 5), ("size", 1.0)),
    *(("cfg", 5), ("sampler", "uni_pc"), ("steps", 40)),
    *(("steps", 28), ("prompt", 6), ("sampler", "euler"), ("cfg", 3.5)),
    *(("size", 1.5), ("denoise", 0.35), ("mask", 0.1)),
)
# A peer that cannot be set to our number of calls may make this many times as many.
_ALLOWANCE = 1.1


def jobs(recipe: Recipe) -> Iterator[Job]:
    """The seed changes with the prompt, and stays while the artist works on an image."""
    scheduler = "simple" if recipe.prediction == "flow" else "normal"
    yield (job := Job(recipe=recipe, prompt=1, seed=1001, cfg=4.5, pair=f"euler/{scheduler}"))
    for name, value in _CHANGES:
        change = {"pair": f"{value}/{scheduler}"} if name == "sampler" else {name: value}
        job = replace(job, **change)
        yield (job := replace(job, seed=1000 + job.prompt))


@dataclass(frozen=True, kw_only=True)
class Total:
    """`share` is that of the ordinary renders' calls, and `dearest` the highest of one render."""

    share: float
    dearest: float
    paired: float
    perceptual: float

    @property
    def error(self) -> float:
        """Both measures in one. The perceptual one is a square."""
        return self.paired * self.perceptual**0.5


def total(recipe: Recipe, result: Callable[[Job], Result]) -> Total:
    ordinary = np.array([job.ordinary_calls for job in jobs(recipe)])
    results = [result(job) for job in jobs(recipe)]
    calls = np.array([each.calls for each in results])
    return Total(
        share=float(calls.sum() / ordinary.sum()),
        dearest=float((calls / ordinary).max()),
        paired=float(np.mean([each.paired for each in results])),
        perceptual=float(np.mean([each.perceptual for each in results])),
    )


def _fewer(share: float, job: Job) -> Result:
    steps = math.ceil(share * job.steps)
    return job.measure(f"{steps} steps", lambda: job.render(job.model, steps))


def _adaptive(name: str, threshold: float, start: float, job: Job) -> Result:
    def render() -> Tensor:
        return job.render(with_comfyuis_cache(job.model, name, threshold, start))

    return job.measure(f"{name} {threshold} {start}", render)


def forecast(setting: Forecast, share: float, job: Job) -> Result:
    """Forecasts below guidance and masks, as a step cache does."""
    steps = job.ordinary_calls
    setting = replace(setting, calls=math.ceil(share * steps))

    def render() -> Tensor:
        model, forecaster = job.model.clone(), setting.forecaster(steps, job.subject.model_sampling)

        def answer(network: Any, call: dict[str, Any]) -> Tensor:
            x, sigma = call["input"], call["timestep"]
            return forecaster(lambda: network(x, sigma, **call["c"]), x, sigma)

        model.set_model_unet_function_wrapper(answer)
        return job.render(model)

    return job.measure(str(setting), render)


def _best_within(totals: Sequence[Total], share: float) -> Total:
    within = [each for each in totals if each.share <= share]
    if not within:
        return min(totals, key=lambda each: each.share)
    return min(within, key=lambda each: each.error)


def peer_total(recipe: Recipe, peer: str, share: float) -> Total:
    """Returns the evening of the peer's closest setting for about `share` of the calls."""
    if peer == FEWER:
        return total(recipe, partial(_fewer, share))
    if peer in (TAYLORSEER, SPECTRUM):

        def evening(setting: Forecast) -> Total:
            return total(recipe, partial(forecast, setting, share))

        return evening(descend(Forecast(peer, 0), lambda each: evening(each).error))
    tried = []
    for start in STARTS:
        for threshold in map(float, THRESHOLDS):
            tried.append(total(recipe, partial(_adaptive, peer, threshold, start)))
            if tried[-1].share > _ALLOWANCE * share:
                break
    return _best_within(tried, _ALLOWANCE * share)
