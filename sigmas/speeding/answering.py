"""Answers in the network's place during a real run, for each prompt apart and below guidance."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..checks import Floats
from ..solvers.loop import weighted_sum
from ..steps.windows import Window
from .observing import Observer, sample
from .plan import HISTORY, Plan

# Makes the real passes of one request, and returns a prediction for each of its prompts.
Network = Callable[[], Sequence[Tensor | None]]
# Takes a name for each prompt of a request, or None for one that is not wanted at this call. It
# returns a prediction for each, and may return None for those that are not wanted.
Answer = Callable[[Sequence[Hashable | None], Network], Sequence[Tensor | None]]


@dataclass
class _History:
    """One prompt's real predictions, newest first.

    If the network has seen the prompt in this call, `present` is its prediction, and at a real call
    `miss` is a sample of how far that lies from its forecast.
    """

    held: list[Tensor]
    present: Tensor | None = None
    miss: Floats | None = None


class Answerer:
    """Follows a plan through one run. `begin_call` and `end_call` surround each model call.

    A request is one trip to the network for a few prompts. A call may make several, as
    perturbed-attention guidance does, and each prompt of each has a history of its own.
    """

    def __init__(self, plan: Plan, observer: Observer, windows: Sequence[Window] = ()) -> None:
        # The plan may be replaced between calls.
        self.plan, self.observer, self.windows, self.call = plan, observer, windows, -1
        self._histories: dict[Hashable, _History] = {}
        # The names of this call's prompts and of the last one's, by request and place in it.
        self._names: dict[tuple[int, int], tuple[Hashable, ...]] = {}
        self._earlier_names, self._requests = self._names, 0
        # The history of the first prompt that was last asked for.
        self._leader: _History | None = None
        self._phase: Hashable = None
        self.has_forecast = False
        self._guided: Callable[[], Tensor | None] = lambda: None
        # If the plan uses them, x now and x at the last real call.
        self._states: list[Tensor] = []

    @property
    def _is_real(self) -> bool:
        return self.call in self.plan.real

    def begin_call(self, x: Tensor, sigma: float) -> None:
        # Where a ControlNet's range begins or ends the predictions jump, so every prompt is new.
        self._phase = phase_at(sigma, self.windows)
        self.call += 1
        self._earlier_names, self._names, self._requests = self._names, {}, 0
        self._states = [x, *self._states[-1:]] if self.plan.uses_states else []

    def answer(
        self, prompts: Sequence[Hashable | None], network: Network
    ) -> Sequence[Tensor | None]:
        is_first = not self._names
        self._requests += 1
        names = {at: self._name(each, at) for at, each in enumerate(prompts) if each is not None}
        answers: list[Any] = [None] * len(prompts)
        if self._is_real or not names or any(n not in self._histories for n in names.values()):
            answers = list(network())
            self._take({name: answers[at] for at, name in names.items()})
        else:
            self.has_forecast = True
        for at, name in names.items():
            history = self._histories[name]
            # Until the first forecast no error is fed back, and a real prediction is the answer.
            weights = self.plan.answers[self.call] if self.has_forecast else np.ones(1)
            answers[at] = self._mix(weights, history.held if self.has_forecast else [answers[at]])
            self.observer.note(answers[at], history.miss)
        if is_first and names:
            self._leader = self._histories[next(iter(names.values()))]
        return answers

    def end_call(self, guided: Tensor) -> None:
        self._guided = weakref.ref(guided)
        if self._is_real:
            # A copy, since samplers write into x.
            self._states = [x.clone() for x in self._states[:1]]
        # A prompt that was left out of a call has a gap in its history, and starts afresh.
        self._histories = {name: self._histories[name] for name in self._names.values()}
        for history in self._histories.values():
            history.present = history.miss = None

    def without_feedback(self, guided: Tensor) -> Tensor:
        """Takes from the latest guided answer the part that only made up for earlier ones."""
        if guided is not self._guided() or not (self.has_forecast and self._histories):
            return guided
        plain = self.plan.forecasts[self.call]
        weights = self.plan.answers[self.call] - (np.eye(len(plain))[0] if self._is_real else plain)
        fed_back = [self._mix(weights, history.held) for history in self._histories.values()]
        return guided - self.observer.as_guided(fed_back).to(guided.dtype)

    def _name(self, prompt: Hashable, at: int) -> Hashable:
        """Tells the prompt from earlier requests for it in this call, and from earlier phases."""
        place, repeats = (self._requests, at), sum(n[0] == prompt for n in self._names.values())
        self._names[place] = name = prompt, repeats, self._phase
        # Weights that expect the jump go on with the history of the prompt that had this place.
        if self.call in self.plan.borders and (earlier := self._earlier_names.get(place)):
            self._histories[name] = self._histories.pop(earlier)
        return name

    def _take(self, predictions: dict[Hashable, Tensor]) -> None:
        """Notes real predictions. Only those of a planned call enter a history."""
        donor = self._leader
        known = [name for name in predictions if name in self._histories]
        for name in reversed(known):
            donor = self._histories[name]
            self._note(donor, predictions[name])
        for name in [name for name in predictions if name not in known]:
            self._histories[name] = self._joined(donor, predictions[name])
            donor = donor if known else self._histories[name]

    def _note(self, history: _History, prediction: Tensor) -> None:
        history.present = prediction
        if self._is_real:
            terms = self._terms(self.plan.forecasts[self.call], history.held)
            history.miss = sample(prediction) - sum(weight * sample(term) for weight, term in terms)
            history.held = [prediction, *history.held[: HISTORY - 1]]

    def _joined(self, donor: _History | None, prediction: Tensor) -> _History:
        """Gives a new prompt the history of another, plus their present difference."""
        if donor is None or self.call == 0:
            return _History([prediction] * HISTORY, prediction)
        held, present, miss = donor.held, donor.present, donor.miss
        if present is None:
            present = self._mix(self.plan.forecasts[self.call], held)
            if self._is_real:
                held = [present, *held[: HISTORY - 1]]
                miss = sample(prediction - present)
        difference = prediction - present
        return _History([each + difference for each in held], prediction, miss)

    def _terms(self, weights: Floats, held: list[Tensor]) -> list[tuple[float, Tensor]]:
        pairs = [*zip(weights[:HISTORY].tolist(), held, strict=False)]
        pairs += zip(weights[HISTORY:].tolist(), self._states, strict=False)
        return pairs[:1] + [pair for pair in pairs[1:] if pair[0]]

    def _mix(self, weights: Floats, held: list[Tensor]) -> Tensor:
        """Returns a new tensor, since guidance may write into an answer."""
        factors, terms = zip(*self._terms(weights, held), strict=True)
        return weighted_sum(factors, terms).to(terms[0].dtype)


def phase_at(sigma: float, windows: Sequence[Window]) -> tuple[bool, ...]:
    """Says which of the ranges hold this sigma."""
    return tuple(low <= sigma <= high for high, low in windows)
