"""Each peer at its best setting for a number of calls, searched on the first scored seeds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas.noise.noise_schedule import to_lambda
from optimized_sigmas.sigmas.solvers.stand_in import StandIn

from ..peers.caches import TAYLORSEER, with_comfyuis_cache
from ..peers.smoother import damped_trend, sample_with_corrected_gaps
from ..peers.spectrum import Chebyshev
from ..peers.taylorseer import Taylor
from .cells import NOISY, Cell, Point

FEWER, SPECTRUM, KALSEA = "fewer steps", "Spectrum-style", "KalSea-style"
PEERS = (FEWER, "EasyCache", "LazyCache", TAYLORSEER, SPECTRUM, KALSEA)
SEARCH_SEEDS = 2
THRESHOLDS = 6.4 / 2 ** np.arange(10)
STARTS = (0.15, 0.0)
_SCHEDULES = {"of_prediction": (False, True), "tail": (0, 1), "warm_up": (1, 2, 3)}
_CHOICES: dict[str, Mapping[str, Sequence[Any]]] = {
    TAYLORSEER: {**_SCHEDULES, "order": (0, 1, 2)},
    SPECTRUM: {**_SCHEDULES, "order": (1, 2, 4), "blend": (0.5, 1.0), "growth": (0.0, 0.4)},
    KALSEA: {
        **_SCHEDULES,
        "warm_up": (1, 2, 3, 4),
        "growth": (0.0, 0.4, 1.5),
        "memory": (0.001, 0.04, 0.15, 0.6),
        "in_lambda": (False, True),
    },
}

# From the real prediction as a function, x and sigma to the answer.
Forecaster = Callable[[Callable[[], Tensor], Tensor, Tensor], Tensor]


class Setting(Protocol):
    def render(self, cell: Cell, seeds: Sequence[int]) -> Tensor: ...


@dataclass(frozen=True)
class Fewer:
    pair: str
    steps: int

    def render(self, cell: Cell, seeds: Sequence[int]) -> Tensor:
        return cell.subject.render(*cell.method(seeds, self.pair, self.steps), seeds)


@dataclass(frozen=True)
class Adaptive:
    """ComfyUI's own nodes. They decide for a whole batch, so each image has a run of its own."""

    name: str
    threshold: float
    start: float

    def render(self, cell: Cell, seeds: Sequence[int]) -> Tensor:
        subject = cell.subject
        patcher = with_comfyuis_cache(subject.patcher, self.name, self.threshold, self.start)
        return torch.cat(
            [subject.render_in_host(patcher, *cell.method([s]), [s], 1) for s in seeds]
        )


@dataclass(frozen=True)
class Forecast:
    """Makes exactly `calls`, and forecasts the network's output or the prediction in between.

    After `warm_up` calls, each gap is longer by `growth` times the first. A `tail` is a last call.
    `memory` is that of KalSea's trend, as a share of the run, which is timed in steps or in λ.
    """

    name: str
    calls: int
    of_prediction: bool = False
    warm_up: int = 2
    tail: int = 0
    order: int = 1
    blend: float = 0.5
    growth: float = 0.0
    memory: float = 0.15
    in_lambda: bool = False

    def real_calls(self, steps: int) -> set[int]:
        gaps = self.calls - self.warm_up + 1 - self.tail
        lengths = np.cumsum(1 + self.growth * np.arange(gaps))
        skipped = np.round((steps - self.calls) * lengths / lengths[-1]).astype(int)
        later = self.warm_up + np.arange(gaps) + skipped
        return {*range(self.warm_up), *later[later < steps].tolist()}

    def forecaster(self, steps: int, model_sampling: Any) -> Forecaster:
        """Returns a function for one run, which is called at each of its `steps`."""
        real, counter = self.real_calls(steps), iter(range(steps))
        is_taylor = self.name == TAYLORSEER
        series = Taylor(self.order) if is_taylor else Chebyshev(steps, self.order, self.blend)

        def answer(predict: Callable[[], Tensor], x: Tensor, sigma: Tensor) -> Tensor:
            base, scale = self._form(model_sampling, x, sigma)
            if (step := next(counter)) not in real:
                return base + scale * series.at(step)
            series.note(step, ((prediction := predict()) - base) / scale)
            return prediction

        return answer

    def render(self, cell: Cell, seeds: Sequence[int]) -> Tensor:
        if self.name == KALSEA:
            return self._render_with_corrected_gaps(cell, seeds)
        usual, sigmas = cell.method(seeds)
        forecaster = self.forecaster(cell.steps, cell.subject.model_sampling)

        def sampler(model: Any, *arguments: Any, **named: Any) -> Tensor:
            def answer(x: Tensor, sigma: Tensor, **_: Any) -> Tensor:
                return forecaster(lambda: model(x, sigma), x, sigma)

            return usual(StandIn(model, answer), *arguments, **named)

        return cell.subject.render(sampler, sigmas, seeds)

    def _render_with_corrected_gaps(self, cell: Cell, seeds: Sequence[int]) -> Tensor:
        (usual, sigmas), subject = cell.method(seeds), cell.subject
        times = np.arange(cell.steps, dtype=float)
        if self.in_lambda:
            # It is softened, since it starts at −∞ on a flow model.
            times = np.logaddexp(to_lambda(sigmas[:-1].numpy(), subject.schedule.flow), -3)
        trend = partial(damped_trend, times=times, memory=self.memory * np.ptp(times))
        real, form = self.real_calls(cell.steps), partial(self._form, subject.model_sampling)

        def sampler(model: Any, x: Tensor, sigmas: Tensor, **named: Any) -> Tensor:
            def sample(answer: Any) -> Tensor:
                return usual(StandIn(model, answer), x.clone(), sigmas.clone(), **named)

            return sample_with_corrected_gaps(sample, model, real, form, trend)

        return subject.render(sampler, sigmas, seeds)

    def _form(self, model_sampling: Any, x: Tensor, sigma: Tensor) -> tuple[Any, Any]:
        """The prediction is base + scale·output, so guiding commutes with a forecast."""
        if self.of_prediction:
            return 0, 1
        denoised = model_sampling.calculate_denoised
        return denoised(sigma, 0 * x, x), denoised(sigma, 0 * x + 1, 0 * x)


def _point(cell: Cell, setting: Setting, seeds: int | None = None) -> Point:
    return cell.point(str(setting), lambda used: setting.render(cell, used), seeds)


def descend(setting: Forecast, error: Callable[[Forecast], float]) -> Forecast:
    """Returns `setting` with the best value of each of its choices, taken one at a time."""
    for name, values in _CHOICES[setting.name].items():
        tried = (replace(setting, **{name: value}) for value in values)
        setting = min((each for each in tried if each.warm_up < each.calls), key=error)
    return setting


def _ladder(cell: Cell, name: str, start: float, most_calls: int) -> Iterator[Adaptive]:
    for threshold in THRESHOLDS:
        yield (setting := Adaptive(name, float(threshold), start))
        if _point(cell, setting, SEARCH_SEEDS).calls >= most_calls:
            return


def _finalists(cell: Cell, peer: str, counts: Sequence[int]) -> list[Setting]:
    def error(setting: Setting, seeds: int = SEARCH_SEEDS) -> float:
        return _point(cell, setting, seeds).error

    def calls(setting: Setting) -> float:
        return _point(cell, setting, SEARCH_SEEDS).calls

    if peer == FEWER:
        own, _, scheduler = cell.pair.partition("/")
        samplers = [own] if own in NOISY else sorted({own, "euler", "dpmpp_2m"})
        pairs = [f"{sampler}/{scheduler}" for sampler in samplers]
        return [min((Fewer(pair, count) for pair in pairs), key=error) for count in counts]
    found: list[Setting] = []
    if peer in _CHOICES:
        best = Forecast(peer, 0)
        for count in sorted(counts):
            best = descend(replace(best, calls=count), error)
            if peer == KALSEA:  # the strongest peer, whose choices depend on each other the most
                best = descend(best, partial(error, seeds=2 * SEARCH_SEEDS))
            found.append(best)
        return found
    tried = [each for start in STARTS for each in _ladder(cell, peer, start, max(counts))]
    for count in counts:
        # One on either side, as these cannot be set to a number of calls.
        within = [each for each in tried if calls(each) <= count]
        beyond = [each for each in tried if calls(each) > count]
        found += sorted(within, key=error)[:1]
        if not within or calls(found[-1]) < count:
            found += sorted(beyond, key=lambda each: (calls(each), error(each)))[:1]
    return list(dict.fromkeys(found))


def curve(cell: Cell, peer: str, counts: Sequence[int]) -> list[Point]:
    points = [_point(cell, each) for each in _finalists(cell, peer, counts)]
    return sorted(points, key=lambda point: point.calls)


def lowest(points: Sequence[Point], measure: str, calls: int) -> float:
    """In the peer's favour: `calls` may lie between two points, or half a call before the first."""
    at = np.array([point.calls for point in points])
    values = np.minimum.accumulate([getattr(point, measure) for point in points])
    if at[0] > calls + 0.5:
        return np.inf
    return float(np.exp(np.interp(calls, at, np.log(values + 1e-12))))
