"""Chooses which calls to keep, for every number of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .fitting import ShortcutFit

# Rehearsed steps that one search may spend. Beyond it, calls are spread as the last ones were.
_BUDGET = 40_000
_MOST_SWEEPS = 6


def kept_calls(fit: ShortcutFit, ranges: Sequence[tuple[int, int]]) -> Iterator[tuple[int, ...]]:
    """From the fewest calls up, each starting from the one before. Every range has a call.

    A range is its first and last call. Counts that are too few for the ranges are left out.
    """
    calls, budget = fit.calls, _BUDGET * min(1, 50 / fit.calls)

    def best(tried: np.ndarray) -> np.ndarray:
        nonlocal budget
        tried = np.unique(tried[(np.diff(tried) > 0).all(axis=1) & (tried[:, -1] < calls)], axis=0)
        missed = _missed(tried, ranges)
        tried = tried[missed == missed.min()]
        budget -= tried.size
        return (
            tried[np.nan_to_num(fit.errors(tried), nan=np.inf).argmin()]
            if len(tried) > 1
            else tried[0]
        )

    kept = np.zeros(1, dtype=int)
    while len(kept) < calls - 1:
        free = np.setdiff1d(np.arange(calls), kept)
        if budget <= 0:
            free = _in_widest_gap(kept, calls)
        kept = best(np.array([np.sort([*kept, one]) for one in free]))
        for _ in range(_MOST_SWEEPS):
            if budget <= 0 or np.array_equal(moved := best(kept + _moves(len(kept))), kept):
                break
            kept = moved
        if not _missed(kept[None], ranges).any():
            yield tuple(kept.tolist())


def _moves(count: int) -> np.ndarray:
    """No move, or one call by one place, alone or with all the calls after it."""
    ways = np.vstack(
        [np.eye(count, dtype=int)[1:], np.triu(np.ones((count, count), dtype=int))[1:]]
    )
    return np.vstack([np.zeros(count, dtype=int), ways, -ways])


def _in_widest_gap(kept: np.ndarray, calls: int) -> np.ndarray:
    gaps = np.diff(kept, append=calls)
    return (kept + gaps // 2)[[gaps.argmax()]]


def _missed(tried: np.ndarray, ranges: Sequence[tuple[int, int]]) -> np.ndarray:
    inside = [((tried >= first) & (tried <= last)).any(axis=1) for first, last in ranges]
    return len(ranges) - np.sum([np.zeros(len(tried), dtype=int), *inside], axis=0)
