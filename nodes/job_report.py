"""The record of a job, made from what its nodes did. Images, the history and the editor get it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .api_graph import Graph, is_ours, title_of

_NO_SAMPLER = (
    "Nothing was sped up, because no sampler ran with this model. Link it to the main model input "
    "of the sampler or guider."
)
_UNUSED = "Did nothing, because nothing that ran uses this node."
_STOPPED = "Did nothing, because the job stopped first."


@dataclass(frozen=True)
class Trace:
    """What one node did in one job. nodes/status.py makes the `samplers` and the `notes`."""

    plans: tuple[str, ...] = ()
    # How many plans it has saved, those that repeat included.
    turns: int = 0
    samplers: tuple[dict[str, Any], ...] = ()
    notes: tuple[dict[str, Any], ...] = ()
    # The lazy inputs that it asked for, as a Switch does for one of its branches.
    lazy_inputs: frozenset[str] = frozenset()
    # The nodes whose plans, which came with an image, it followed.
    followed: frozenset[str] = frozenset()

    @cached_property
    def size(self) -> int:
        return len(repr(self))


def note(
    node: str | None, text: str, is_warning: bool = False, is_error: bool = False
) -> dict[str, Any]:
    return {"node": node, "text": text, "is_warning": is_warning, "is_error": is_error}


def report_of(graph: Graph, traces: Mapping[str, Trace], ran: Collection[str]) -> dict[str, Any]:
    """A line goes on the node of its trace, unless it names another."""

    def placed(line: dict[str, Any], name: str) -> dict[str, Any]:
        return line | {"node": line["node"] or name, "is_cached": name not in ran}

    entries = [placed(entry, name) for name, one in traces.items() for entry in one.samplers]
    sped_up = [entry for entry in entries if entry["speed_up"]]
    return {
        "samplers": [entry | {"title": title_of(graph, entry["node"])} for entry in entries],
        "saved_calls": sum(e["runs"] * (e["ordinary_calls"] - e["calls"]) for e in sped_up),
        "notes": [placed(each, name) for name, one in traces.items() for each in one.notes],
        "unused_plans": [],
    }


def notes_on_silent_nodes(
    graph: Graph, report: dict[str, Any], used: Collection[str], has_finished: bool
) -> Iterator[dict[str, Any]]:
    """Says why each of our nodes that has no line at the end of the job did nothing."""
    heard = {entry["speed_up"] for entry in report["samplers"]}
    heard |= {each["node"] for each in report["notes"]}
    for name, node in graph.items():
        if name in heard or not is_ours(node):
            continue
        if not has_finished:
            yield note(name, _STOPPED)
        elif name not in used:
            yield note(name, _UNUSED)
        elif node["class_type"] == "OptimizedSigmasSpeedUp":
            yield note(name, _NO_SAMPLER, is_warning=True)


def unused_plans(
    brought: Mapping[str, list[str]], traces: Mapping[str, Trace], used: Collection[str]
) -> list[str]:
    """Returns the nodes that took part in the job, but without the plan that their image had."""
    followed = {name for trace in traces.values() for name in trace.followed}
    followed |= {name for name, one in traces.items() if {*one.plans} & {*brought.get(name, ())}}
    return [name for name in brought if name in used and name not in followed]
