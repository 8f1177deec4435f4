"""A job has a generator for each image, from which samplers draw the noise that they add."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ...sigmas.hosting import Snapshot


class JobNoise:
    """Their state when this was made."""

    def __init__(self, p: Any) -> None:
        self._p, source = p, getattr(p, "rng", None)
        held = getattr(source, "generators", ())
        self._states = [(one, one.get_state()) for one in held if isinstance(one, torch.Generator)]
        # Those of the random source NV are plain objects with a counter.
        self._counters = Snapshot([source], lambda _: False)

    def rewind(self) -> None:
        self._counters.restore()
        for generator, state in self._states:
            generator.set_state(state)

    @contextmanager
    def rewound(self) -> Iterator[None]:
        now = JobNoise(self._p)
        self.rewind()
        try:
            yield
        finally:
            now.rewind()
