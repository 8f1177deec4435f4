"""Answers in the network's place during a real run, for each prompt apart and below guidance."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import Floats
from ..solvers.loop import weighted_sum
from ..steps.windows import Window
from .estimating import Estimator
from .plan import HISTORY, Plan

# Makes the real passes of one request, and returns a prediction for each of its prompts.
Network = Callable[[], Sequence[Tensor | None]]
# Takes a name for each prompt of a request, or None for one that is not wanted at this call. It
# returns a prediction for each, and may return None for those that are not wanted.
Answer = Callable[[Sequence[Hashable | None], Network], Sequence[Tensor | None]]


@dataclass
class _History:
    """One prompt's real predictions, newest first, and the one of this call if there is one."""

    earlier: list[Tensor]
    present: Tensor | None = None


class Answerer:
    """Follows a plan through one run. `begin_call` and `end_call` surround each model call.

    A request is one trip to the network for a few prompts. A call may make several, as
    perturbed-attention guidance does, and each prompt of each has a history of its own.
    """

    def __init__(self, plan: Plan, estimator: Estimator, windows: Sequence[Window] = ()) -> None:
        self.plan, self.estimator, self.windows, self.call = plan, estimator, windows, -1
        self._histories: dict[Hashable, _History] = {}
        self._asked: Counter[Hashable] = Counter()
        # The history of the first prompt of the latest call.
        self._leader: _History | None = None
        self._phase: Hashable = None
        self._state_now: list[Tensor] = []
        self._state_then: list[Tensor] = []

    @property
    def _is_real(self) -> bool:
        return self.call in self.plan.real

    def begin_call(self, x: Tensor, sigma: float) -> None:
        # Where a ControlNet's range begins or ends the predictions jump, so every prompt is new.
        self._phase = tuple(low <= sigma <= high for high, low in self.windows)
        self.call += 1
        self._asked.clear()
        if self.plan.uses_states:
            # A copy, since samplers and masks write into x.
            self._state_now = [x.clone() if self._is_real else x]

    def answer(
        self, prompts: Sequence[Hashable | None], network: Network
    ) -> Sequence[Tensor | None]:
        is_first = not self._asked
        names = {at: self._name(prompt) for at, prompt in enumerate(prompts) if prompt is not None}
        answers: list[Tensor | None] = [None] * len(prompts)
        if self._is_real or not names or any(n not in self._histories for n in names.values()):
            answers = list(network())
            self._take({name: answers[at] for at, name in names.items()})
        if is_first and names:
            self._leader = self._histories[next(iter(names.values()))]
        for at, name in names.items():
            history = self._histories[name]
            held = history.earlier
            if self._is_real and history.present is not None:
                held = [history.present, *held]
            answers[at] = answer = self._mix(self.plan.answers[self.call], held)
            if self._is_real and history.earlier:
                self.estimator.note(answer, self._miss(history))
        return answers

    def end_call(self, guided: Tensor) -> None:
        if self._is_real:
            self.estimator.end_call(self.call, guided)
            self._state_then = self._state_now
            # A prompt that missed a real call has a gap in its history, and starts afresh.
            self._histories = {n: h for n, h in self._histories.items() if h.present is not None}
        for history in self._histories.values():
            if self._is_real and history.present is not None:
                history.earlier = [history.present, *history.earlier[: HISTORY - 1]]
            history.present = None

    def _name(self, prompt: Hashable) -> Hashable:
        self._asked[prompt] += 1
        return prompt, self._asked[prompt], self._phase

    def _take(self, predictions: dict[Hashable, Tensor | None]) -> None:
        """Notes real predictions. A new prompt gets another's history, plus their difference."""
        known = [self._histories[name] for name in predictions if name in self._histories]
        donor = known[0] if known else self._leader
        for name in sorted(predictions, key=lambda name: name not in self._histories):
            prediction = predictions[name]
            assert prediction is not None
            if name not in self._histories:
                self._histories[name] = _History(self._lent(donor, prediction))
                donor = donor if known else self._histories[name]
            self._histories[name].present = prediction

    def _lent(self, donor: _History | None, prediction: Tensor) -> list[Tensor]:
        if donor is None or not donor.earlier:
            return [prediction] * min(sum(call < self.call for call in self.plan.real), HISTORY)
        present = donor.present
        if present is None:
            present = self._mix(self.plan.forecasts[self.call], donor.earlier)
        difference = prediction - present
        return [each + difference for each in donor.earlier]

    def _miss(self, history: _History) -> Tensor:
        assert history.present is not None
        sample = self.estimator.sample
        forecast = self._mix(self.plan.forecasts[self.call], history.earlier, sample)
        return sample(history.present) - forecast

    def _mix(
        self,
        weights: Floats,
        held: list[Tensor],
        part: Callable[[Tensor], Tensor] = torch.as_tensor,
    ) -> Tensor:
        """Returns a new tensor, since guidance may write into an answer."""
        states = zip(weights[HISTORY:], [*self._state_now, *self._state_then], strict=False)
        pairs = [(weights[0], held[0]), *zip(weights[1:HISTORY], held[1:], strict=False), *states]
        used = pairs[:1] + [pair for pair in pairs[1:] if pair[0]]
        terms = [part(term) for _, term in used]
        return weighted_sum([float(weight) for weight, _ in used], terms).to(terms[0].dtype)
