"""Reads the host's conditioning, in which `[a:b:0.1]` and `a AND b` are already resolved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any


def _schedules(extra_args: dict[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    for terms in extra_args["cond"].batch:
        yield from (("positive", term.schedules) for term in terms)
    yield from (("negative", schedule) for schedule in extra_args["uncond"] or ())


def edits(extra_args: dict[str, Any], steps: range) -> list[tuple[str, int]]:
    """Lists the steps after which a prompt changes. A schedule's last entry ends no prompt."""
    ends = {
        (role, entry.end_at_step)
        for role, schedule in _schedules(extra_args)
        for entry in schedule[:-1]
    }
    return sorted((role, end) for role, end in ends if end in steps[:-1])


def weights(extra_args: dict[str, Any]) -> list[float]:
    """Returns the weights of the terms that AND joins, for the image with the largest sum."""
    return max(([term.weight for term in terms] for terms in extra_args["cond"].batch), key=sum)
