"""The speed-ups of format 3, which hold a fitted shortcut for each number of calls."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from ..calibrating.report import counted
from ..checks import check_integer, check_number
from ..learning.soundness import lands_near
from ..solvers.loop import Callback, Model
from ..store.calibration_records import MAX_WEIGHT
from ..store.key import SPEED_UP, StoredKey
from ..store.records import Record
from .shortcut import TERMS, Sampler, Shortcut, ShortcutRun

# Each speed makes this many calls for each square root of the sampler's own.
SPEEDS = {"gentle": 3.0, "balanced": 2.2, "fast": 1.3}
MOST_CALLS = 160
# A speed takes no shortcut whose error is larger than this.
VISIBLE = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class Rung:
    """A shortcut, with the distance from the ordinary render that was expected of it.

    `motion` and `is_measured` are kept so that an export holds all that was stored.
    """

    shortcut: Shortcut
    error: float
    motion: tuple[float, ...]
    is_measured: bool = False

    @property
    def calls(self) -> int:
        return len(self.shortcut.kept)


@dataclass(frozen=True, eq=False, kw_only=True)
class Format3SpeedUp:
    """Shortcuts for a sampler that makes `calls` calls, the one with the fewest first.

    `plan_for` narrows it to one shortcut, which is also what an image carries. `kept`,
    `is_sound` and `sample` are about that one.
    """

    calls: int
    rungs: tuple[Rung, ...]
    key: StoredKey = field(default_factory=dict)
    about: Mapping[str, Any] = field(default_factory=dict)

    def plan_for(self, speed: str, calls: int = 0) -> Format3SpeedUp | None:
        """Returns the plan that format 3 chose, or None if it made every call."""
        wanted = min(calls or round(SPEEDS[speed] * math.sqrt(self.calls)), self.calls)
        enough = (rung for rung in self.rungs if rung.calls >= wanted)
        chosen = next((rung for rung in enough if calls or rung.error <= VISIBLE), None)
        return replace(self, rungs=(chosen,)) if chosen else None

    @property
    def kept(self) -> tuple[int, ...]:
        """The numbers of the calls that reach the model."""
        return self.rungs[0].shortcut.kept

    @property
    def gain(self) -> str:
        plan = self.plan_for("balanced")
        return f"Speed Up in {counted(len(plan.kept) if plan else self.calls, 'call')}"

    def is_sound(self, sigmas: list[float], flow: bool) -> bool:
        """Whether the plan works on a Gaussian model. `sigmas` are each call's, and the end."""

        def euler(model: Model, x: Tensor, _: object) -> Tensor:
            for sigma, following in pairwise(sigmas):
                x = model(x, x.new_tensor([sigma])).lerp(x, following / sigma)
            return x

        sample = partial(self.sample, euler, last_sigma=sigmas[-1], flow=flow)
        return min(sigmas[:-1]) > 0 and lands_near(sample, sigmas[0], sigmas[-1], flow)

    def sample(
        self,
        sampler: Sampler,
        model: Model,
        x: Tensor,
        *,
        last_sigma: float,
        flow: bool,
        mask: Tensor | None = None,
        callback: Callback | None = None,
        on_skip: Callable[[], object] = lambda: None,
    ) -> Tensor:
        """Runs `sampler(model, x, callback)` along the plan, and returns the latent.

        `mask` is 0 where the latent is covered, and `on_skip` is called for each call left out.
        It raises `OtherCallsError` if the sampler makes other calls than those that were fitted.
        """
        run = ShortcutRun(self.rungs[0].shortcut, flow, mask, on_skip)
        return run.sample(sampler, model, x, last_sigma, callback)


def format_3_record(learnt: Format3SpeedUp) -> Record:
    rungs = [(rung.calls, rung.error, rung.is_measured) for rung in learnt.rungs]
    steps = [
        np.column_stack(
            [(*rung.shortcut.kept, learnt.calls), (0, *rung.motion, 0), rung.shortcut.weights]
        )
        for rung in learnt.rungs
    ]
    tensors = {
        "rungs": np.array(rungs, dtype=np.float32).reshape(-1, 3),
        "steps": np.vstack([np.zeros((0, 2 + TERMS)), *steps]).astype(np.float32),
    }
    return Record(SPEED_UP, learnt.key, tensors, {"calls": learnt.calls, "about": learnt.about}, 3)


def format_3_speed_up(record: Record) -> Format3SpeedUp:
    try:
        rungs, steps = record.tensors["rungs"], record.tensors["steps"]
        calls = check_integer("its number of calls", record.details["calls"], 2, MOST_CALLS)
        about = dict(record.details["about"])
        check_number("its date", about.get("made", 0), 0, 1e10)
    except (KeyError, TypeError) as error:
        raise ValueError(f"a part of it is missing or of the wrong type ({error})") from error
    if rungs.shape[1:] != (3,) or steps.shape[1:] != (2 + TERMS,):
        raise ValueError("its arrays have the wrong shapes")
    if not ((np.abs(steps) <= MAX_WEIGHT).all() and (np.abs(rungs) <= MAX_WEIGHT).all()):
        raise ValueError(f"it has a weight that is not a number within ±{MAX_WEIGHT:g}")
    counts = rungs[:, 0].astype(int)
    if (np.diff(counts, prepend=0) <= 0).any() or (counts + 1).sum() != len(steps):
        raise ValueError("its arrays do not fit its numbers of calls")
    tables = np.split(steps, np.cumsum(counts + 1))
    found = tuple(_rung(*each, calls) for each in zip(rungs, tables, strict=False))
    return Format3SpeedUp(calls=calls, rungs=found, key=record.key, about=about)


def _rung(facts: np.ndarray, table: np.ndarray, calls: int) -> Rung:
    kept = table[:, 0].astype(int)
    if (kept[0], kept[-1]) != (0, calls) or (np.diff(kept) <= 0).any():
        raise ValueError(f"the calls that it keeps do not rise from the first of {calls}")
    return Rung(
        shortcut=Shortcut(calls=calls, kept=tuple(kept[:-1].tolist()), weights=table[:, 2:]),
        error=abs(float(facts[1])),
        motion=tuple(table[1:-1, 1].tolist()),
        is_measured=bool(facts[2]),
    )
