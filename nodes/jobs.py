"""Follows each queued job, and hands what its nodes did to its images, history and editor.

Save nodes write a request's `extra_pnginfo` as they find it, so that is kept up to date. A node
that ComfyUI serves from its cache says nothing, so what it did when it ran is remembered.
"""

from __future__ import annotations

import sys
import uuid
import weakref
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from graphlib import CycleError
from itertools import chain
from typing import Any

from comfy.cli_args import args
from comfy_execution.progress import get_progress_state
from comfy_execution.utils import get_executing_context

from ..sigmas.hosting import ImagePlans
from ..sigmas.store.carried import MOST_PLANS
from .api_graph import (
    Graph,
    digest,
    downstream,
    lazy_inputs_of,
    may_use_us,
    signatures_of,
    upstream,
)
from .image_plans import Plans, brought_plans, edited_samplers, write_plans
from .job_report import Trace, notes_on_silent_nodes, report_of, unused_plans

# The report's name in an image, in the history's `extra_data`, and as a websocket message.
REPORT = "optimized_sigmas_report"
# An input that no node reads. It keeps a render with an image's plans apart in ComfyUI's cache.
_TAG = "optimized_sigmas_plans"
_MOST_REMEMBERED = 1 << 23  # characters


class _Report(dict[str, Any]):
    """The history copies a request before it runs. This part stays itself, and is filled later."""

    def __deepcopy__(self, _: object) -> _Report:
        return self


class Job(dict[str, Any]):
    """Takes the place of a request's `extra_pnginfo`, and so lives as long as that is in use."""

    def __init__(self, body: dict[str, Any], sent: dict[str, Any]) -> None:
        super().__init__(sent)
        graph: Graph = body["prompt"]
        self.graph = graph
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
        self.outputs: set[str] = set()
        self.lazy_inputs: dict[str, set[str]] = {}
        self.traces: dict[str, Trace] = {}
        self.ran: set[str] = set()
        self.report = _Report(report_of(graph, {}, ()))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ({name: value for name, value in self.items() if name != REPORT},)

    def __missing__(self, key: str) -> Any:
        """Some nodes take it that `extra_pnginfo` is None or has a workflow."""
        if key != "workflow":
            raise KeyError(key)
        return {"nodes": [], "links": [], "extra": {}}

    def begin(self, outputs: Iterable[str], cached: Collection[str]) -> None:
        """ComfyUI is about to make these `outputs`, and has the `cached` nodes' results already."""
        self.outputs = set(outputs)
        self.lazy_inputs = {name: lazy_inputs_of(node) for name, node in self.graph.items()}
        # A node's own result may have been evicted while one that was made from it stays.
        reused = upstream(self.graph, cached, {})
        for name, signature in self.signatures.items():
            if name in reused and signature in _remembered:
                self.traces[name] = _remembered[signature] = _remembered.pop(signature)
        self._publish()

    def holder_of(self, node_id: str) -> str:
        """A node that another made while running is named after that one, and cached with it."""
        return node_id if node_id in self.signatures else node_id.partition(".")[0]

    def own_trace(self, name: str) -> Trace:
        """Returns what the node has done in this very job."""
        return self.traces[name] if name in self.ran else Trace()

    def change(self, node_id: str, change: Callable[[Trace], Trace]) -> None:
        name = self.holder_of(node_id)
        signature = self.signatures.setdefault(name, uuid.uuid4().hex)
        trace = change(self.own_trace(name))
        self.ran.add(name)
        # Its twins will find its output in the cache.
        twins = {each for each, own in self.signatures.items() if own == signature} - self.ran
        self.traces |= dict.fromkeys([name, *twins], trace)
        _remember(signature, trace)
        self._publish()

    def end(self, has_finished: bool, error: dict[str, Any] | None = None) -> None:
        used, traces = self._used()
        report = report_of(self.graph, traces, self.ran)
        errors = [error] if error else []
        heard = report | {"notes": report["notes"] + errors}
        closing = *errors, *notes_on_silent_nodes(self.graph, heard, used, has_finished)
        report["notes"] += [each | {"is_cached": False} for each in closing]
        if has_finished:
            report["unused_plans"] = unused_plans(self.brought, traces, used)
        self._send(report)

    def _used(self) -> tuple[set[str], dict[str, Trace]]:
        """Returns the nodes whose results the job has asked for so far, and their traces."""
        unasked = {
            name: lazy - self.traces[name].lazy_inputs if name in self.traces else lazy
            for name, lazy in self.lazy_inputs.items()
        }
        used = self.ran | upstream(self.graph, self.outputs | self.ran, unasked)
        return used, {name: trace for name, trace in self.traces.items() if name in used}

    def _publish(self) -> None:
        _, traces = self._used()
        report = report_of(self.graph, traces, self.ran)
        # The latest come first, in case there are more than an image may hold.
        plans = {name: list(one.plans) for name, one in reversed(traces.items()) if one.plans}
        _write(self, plans, report)
        self._send(report)

    def _send(self, report: dict[str, Any]) -> None:
        self.report.update(report)
        if self.client and server():
            has_run = any(
                self.traces[name].samplers or self.traces[name].notes for name in self.ran
            )
            message = {"prompt_id": self.id, "has_run": has_run, "report": report}
            server().send_sync(REPORT, message, self.client)


# By prompt id, and by signature with the least recently used first.
_jobs: weakref.WeakValueDictionary[str, Job] = weakref.WeakValueDictionary()
_remembered: dict[str, Trace] = {}


def on_prompt(body: Any) -> Any:
    """A request that is malformed is left for ComfyUI to refuse."""
    try:
        data = body.get("extra_data", {})
        sent = data.get("extra_pnginfo") or {}
        data.pop(REPORT, None)
        if not may_use_us(body["prompt"]):
            _write(sent, {})
            return body
        job = Job(body, sent)
    except (AttributeError, CycleError, LookupError, TypeError, ValueError):
        return body
    body["extra_data"], data["extra_pnginfo"], data[REPORT] = data, job, job.report
    if body.get("prompt_id") is None:
        body["prompt_id"] = job.id
    _jobs[job.id] = job
    _write(job, job.brought)
    return body


def job_with_id(prompt_id: object) -> Job | None:
    return _jobs.get(str(prompt_id))


def displayed(node_id: str) -> str:
    """Returns the id of the node on screen. A loop runs its body again under new ids."""
    return str(get_progress_state().dynprompt.get_display_node_id(node_id))


def node_in_a_loop() -> str | None:
    """Returns the running node's id on screen, if that is not where its trace is kept."""
    if (running := _running()) is None:
        return None
    shown = displayed(str(get_executing_context().node_id))
    return None if shown == running[1] else shown


def change_trace(change: Callable[[Trace], Trace]) -> None:
    """Changes the trace of the running node. Outside a job, nothing is kept."""
    if running := _running():
        job, name = running
        job.change(name, change)


def follow_plan(holder: str | None = None) -> None:
    """Records that the image's plan for the node `holder`, or for the running one, has acted."""
    if running := _running():
        names = {holder or running[1]}
        change_trace(lambda trace: replace(trace, followed=trace.followed | names))


def plans_further_on() -> Plans:
    """Returns the image's plans for the nodes that the running one leads to, the first first."""
    if (running := _running()) is None:
        return {}
    job, name = running
    return {each: job.brought[each] for each in downstream(job.graph, name) if each in job.brought}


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


def _running() -> tuple[Job, str] | None:
    context = get_executing_context()
    if context is None or (job := job_with_id(context.prompt_id)) is None:
        return None
    return job, job.holder_of(str(context.node_id))


def _remember(signature: str, trace: Trace) -> None:
    _remembered.pop(signature, None)
    _remembered[signature] = trace
    size = sum(each.size for each in _remembered.values())
    while size > _MOST_REMEMBERED:
        size -= _remembered.pop(next(iter(_remembered))).size


def _write(info: dict[str, Any], plans: Plans, report: dict[str, Any] | None = None) -> None:
    """An image gets no notes but the warnings, since the others may name the user's files."""
    if args.disable_metadata:
        return
    write_plans(info, plans)
    info.pop(REPORT, None)
    if report and report["samplers"]:
        info[REPORT] = report | {"notes": [note for note in report["notes"] if note["is_warning"]]}


def server() -> Any:
    return getattr(getattr(sys.modules.get("server"), "PromptServer", None), "instance", None)
