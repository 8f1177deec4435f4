"""Watches a real run, and steps aside as soon as it is not the run that the dry runs showed."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from torch import Tensor

from .answering import Network
from .reading import LinearSampler

_OTHER_CALLS = "this sampler made other calls than in its dry run"
_LOOPS = "this graph asks the network for one prompt several times in a call"
_UNASKED = "a cache or a guider answered a call without asking the network as others do"
_OTHER_SHAPE = "this graph runs the network on a latent of another size"


class CallTracker:
    """Follows a run's calls. A subclass sees each one, and may answer in the network's place.

    `calls` counts those that have ended, and `real` lists those that reached the network. Once
    there is a `reason`, the run goes its ordinary way, and the subclass hears no more of it.
    """

    def __init__(
        self, sampler: LinearSampler, shape: tuple[int, ...], check: Callable[[], str | None]
    ) -> None:
        self.sampler, self._shape, self._check = sampler, shape, check
        self.calls, self.reason = 0, ""
        self.real: list[int] = []
        self._requests: list[Sequence[Hashable | None]] = []
        # Requests that come between calls, or from inside a pass, are none of ours.
        self._is_listening = False
        # Which of this call's requests have reached the network.
        self._passed: set[int] = set()

    def begin_call(self, x: Any, sigma: Any) -> None:
        self._requests, self._is_listening, self._passed = [], True, set()
        level = float(sigma.reshape(-1)[0] if isinstance(sigma, Tensor) else sigma)
        expected = self.sampler.sigmas[self.calls] if self.calls < self.sampler.calls else math.nan
        if not (self._is_latent(x) and math.isclose(level, expected, rel_tol=0.02)):
            self.stop(_OTHER_CALLS)
        if not self.reason:
            self._on_begin(x, level)

    def end_call(self, guided: Tensor) -> None:
        self._is_listening = False
        if not self._is_latent(guided):
            self.stop(_OTHER_SHAPE)
        # Some guiders answer the first calls with zeros, as CFG-Zero* advises.
        elif not self._requests and (self.real or guided.any()):
            self.stop(_UNASKED)
        elif 0 in self._passed and not self.reason:
            self.stop(self._check())
        if self._passed or self.reason:
            self.real.append(self.calls)
        if not self.reason:
            self._on_end(guided)
        self.calls += 1

    def end_run(self, result: Tensor) -> None:
        if self.calls != self.sampler.calls or not self._is_latent(result):
            self.stop(_OTHER_CALLS)

    def request(
        self, prompts: Sequence[Hashable | None], network: Network
    ) -> Sequence[Tensor | None]:
        if not self._is_listening:
            return network()
        if self._requests[:1] == [tuple(prompts)]:
            self.stop(_LOOPS)
        self._requests.append(tuple(prompts))
        wanted = [at for at, prompt in enumerate(prompts) if prompt is not None]

        def real_passes() -> Sequence[Tensor | None]:
            self._passed |= {len(self._requests) - 1} if wanted else set()
            self._is_listening = False
            try:
                predictions = network()
            finally:
                self._is_listening = True
            if not all(self._is_latent(predictions[at]) for at in wanted):
                raise _OtherShapeError(predictions)
            return predictions

        try:
            return real_passes() if self.reason else self._answer(prompts, real_passes)
        except _OtherShapeError as error:
            self.stop(_OTHER_SHAPE)
            return error.args[0]

    def _is_latent(self, value: object) -> bool:
        return isinstance(value, Tensor) and value.shape == self._shape

    def stop(self, reason: str | None) -> None:
        """Leaves the rest of the run as it is, if there is a reason."""
        self.reason = self.reason or reason or ""

    def _on_begin(self, x: Tensor, sigma: float) -> None:
        """Sees the sampler's state before the model does, which may write into it."""

    def _answer(
        self, prompts: Sequence[Hashable | None], network: Network
    ) -> Sequence[Tensor | None]:
        return network()

    def _on_end(self, guided: Tensor) -> None:
        """Sees what the sampler gets, after guidance and masks."""


class _OtherShapeError(Exception):
    """Carries real predictions that no history can hold."""
