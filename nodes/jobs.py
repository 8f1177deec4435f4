"""Follows each queued job, and hands what its nodes did to its images, history and editor.

Save nodes write a request's `extra_pnginfo` as they find it, so that is kept up to date. A node
that ComfyUI serves from its cache says nothing, so what it did when it ran is remembered.
"""

from __future__ import annotations

import sys
import threading
import uuid
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError
from itertools import chain
from typing import Any

from comfy.cli_args import args
from comfy_execution.utils import get_executing_context

from ..sigmas.hosting import ImagePlans
from ..sigmas.store.carried import MOST_PLANS
from .api_graph import Graph, digest, may_use_us, needed_nodes, signatures_of, title_of
from .image_plans import Plans, brought_plans, edited_samplers, write_plans

# The report's name in an image, in the history's `extra_data`, and as a websocket message.
REPORT = "optimized_sigmas_report"
# An input that no node reads. It keeps a render with an image's plans apart in ComfyUI's cache.
_TAG = "optimized_sigmas_plans"
_MOST_REMEMBERED = 1 << 23  # characters


@dataclass(frozen=True)
class Trace:
    """What one node did in one job. nodes/status.py makes the `samplers` and the `notes`."""

    plans: tuple[str, ...] = ()
    # How many plans it has saved, those that repeat included.
    turns: int = 0
    samplers: tuple[dict[str, Any], ...] = ()
    notes: tuple[dict[str, Any], ...] = ()

    @cached_property
    def size(self) -> int:
        return len(repr(self))


class _Report(dict[str, Any]):
    """The history copies a request before it runs. This part stays itself, and is filled later."""

    def __deepcopy__(self, _: object) -> _Report:
        return self


class _Job(dict[str, Any]):
    """Takes the place of a request's `extra_pnginfo`, and so lives as long as that is in use."""

    def __init__(self, body: dict[str, Any], sent: dict[str, Any]) -> None:
        super().__init__(sent)
        graph: Graph = body["prompt"]
        self.id = str(uuid.uuid4() if body.get("prompt_id") is None else body["prompt_id"])
        self.client = body.get("client_id")
        self.brought, self.edited = brought_plans(sent), edited_samplers(sent)
        for node in graph.values():
            node["inputs"].pop(_TAG, None)
        self.signatures = signatures_of(graph)
        # Such a node calibrates anew whenever its inputs change, and only then.
        self.places = {
            name: f"again {self.signatures[name][:4]}"
            for name, node in graph.items()
            if node["inputs"].get("again") is True
        }
        if tagged := self.brought.keys() & graph.keys():
            for name in tagged:
                graph[name]["inputs"][_TAG] = digest([self.brought, name in self.edited])
            self.signatures = signatures_of(graph)
        self.needed = needed_nodes(graph, body.get("partial_execution_targets"))
        self.titles = {name: title_of(node) for name, node in graph.items()}
        self.traces: dict[str, Trace] = {}
        self.ran: set[str] = set()
        self.report = _Report(self._summary())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ({name: value for name, value in self.items() if name != REPORT},)

    def __missing__(self, key: str) -> Any:
        """Some nodes take it that `extra_pnginfo` is None or has a workflow."""
        if key != "workflow":
            raise KeyError(key)
        return {"nodes": [], "links": [], "extra": {}}

    def own_trace(self, name: str) -> Trace:
        """Returns what the node has done in this very job."""
        return self.traces[name] if name in self.ran else Trace()

    def adopt(self, signature: str, trace: Trace) -> None:
        """Takes the trace for the nodes that ComfyUI will serve from its cache by `signature`."""
        twins = (name for name, own in self.signatures.items() if own == signature)
        if names := [name for name in twins if name in self.needed - self.ran]:
            self.traces |= dict.fromkeys(names, trace)
            self.publish()

    def publish(self) -> None:
        self.report.update(report := self._summary())
        # The latest come first, in case there are more than an image may hold.
        plans = {name: list(one.plans) for name, one in reversed(self.traces.items()) if one.plans}
        _write(self, plans, report)
        if self.client and _server():
            message = {"prompt_id": self.id, "has_run": bool(self.ran), "report": report}
            _server().send_sync(REPORT, message, self.client)

    def _summary(self) -> dict[str, Any]:
        samplers: list[dict[str, Any]] = [
            {"node": name, "title": self.titles.get(name, name)}
            | entry
            | {"is_cached": name not in self.ran}
            for name, trace in self.traces.items()
            for entry in trace.samplers
        ]
        sped_up = [entry for entry in samplers if entry["speed_up"]]
        return {
            "samplers": samplers,
            "saved_calls": sum(e["runs"] * (e["ordinary_calls"] - e["calls"]) for e in sped_up),
            "notes": [
                note | {"node": note["node"] or name}
                for name, trace in self.traces.items()
                for note in trace.notes
            ],
        }


# By prompt id, and by signature with the least recently used first.
_jobs: weakref.WeakValueDictionary[str, _Job] = weakref.WeakValueDictionary()
_remembered: dict[str, Trace] = {}
_lock = threading.Lock()


def follow_jobs() -> None:
    """Other packs' handlers change graphs, so ours is added once they have all loaded."""
    server = _server()

    async def add_handler(_: object) -> None:
        server.add_on_prompt_handler(on_prompt)

    if server is not None and server.app.on_startup.frozen:
        server.add_on_prompt_handler(on_prompt)
    elif server is not None:
        server.app.on_startup.append(add_handler)


def on_prompt(body: Any) -> Any:
    """A request that is malformed is left for ComfyUI to refuse."""
    try:
        data = body.get("extra_data", {})
        sent = data.get("extra_pnginfo") or {}
        data.pop(REPORT, None)
        if not may_use_us(body["prompt"]):
            _write(sent, {})
            return body
        job = _Job(body, sent)
    except (AttributeError, CycleError, LookupError, TypeError, ValueError):
        return body
    body["extra_data"], data["extra_pnginfo"], data[REPORT] = data, job, job.report
    if body.get("prompt_id") is None:
        body["prompt_id"] = job.id
    with _lock:
        _jobs[job.id] = job
        _write(job, job.brought)
        for signature in [each for each in job.signatures.values() if each in _remembered]:
            _remembered[signature] = trace = _remembered.pop(signature)
            job.adopt(signature, trace)
    return body


def change_trace(change: Callable[[Trace], Trace]) -> None:
    """Changes the trace of the running node. Outside a job, nothing is kept."""
    if (running := _running()) is None:
        return
    job, name = running
    with _lock:
        signature = job.signatures.setdefault(name, uuid.uuid4().hex)
        job.traces[name] = trace = change(job.own_trace(name))
        job.ran.add(name)
        job.publish()
        _remembered.pop(signature, None)
        _remembered[signature] = trace
        size = sum(each.size for each in _remembered.values())
        while size > _MOST_REMEMBERED:
            size -= _remembered.pop(next(iter(_remembered))).size
        # Those that wait in the queue will find this node's output in the cache.
        finished = _server().prompt_queue.history if _server() else ()
        for each in [each for each in _jobs.values() if each.id not in finished]:
            each.adopt(signature, trace)


def image_plans_of(seed: int | None) -> ImagePlans:
    seeds = () if seed is None else (seed,)
    if (running := _running()) is None:
        return ImagePlans(seeds=seeds)
    job, name = running
    trace = job.own_trace(name)
    return ImagePlans(
        brought=list(chain(*({name: []} | job.brought).values())),
        save=_save_plan,
        saved=trace.plans,
        place=job.places.get(name, name),
        turn=trace.turns,
        seeds=seeds,
        is_edited=name in job.edited,
    )


def _save_plan(plan: str) -> None:
    def with_plan(trace: Trace) -> Trace:
        plans = tuple(dict.fromkeys([*trace.plans, plan]))[:MOST_PLANS]
        return replace(trace, plans=plans, turns=trace.turns + 1)

    change_trace(with_plan)


def _running() -> tuple[_Job, str] | None:
    context = get_executing_context()
    if context is None or (job := _jobs.get(str(context.prompt_id))) is None:
        return None
    # A node that another made while running is named after that one.
    name = str(context.node_id)
    return job, name if name in job.signatures else name.partition(".")[0]


def _write(info: dict[str, Any], plans: Plans, report: dict[str, Any] | None = None) -> None:
    """An image gets no notes but the warnings, since the others may name the user's files."""
    if args.disable_metadata:
        return
    write_plans(info, plans)
    info.pop(REPORT, None)
    if report and report["samplers"]:
        info[REPORT] = report | {"notes": [note for note in report["notes"] if note["is_warning"]]}


def _server() -> Any:
    return getattr(getattr(sys.modules.get("server"), "PromptServer", None), "instance", None)
