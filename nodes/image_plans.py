"""Lets the plans that made an image travel in its metadata, with no node.

Save nodes write a request's `extra_pnginfo` as they find it, so each plan is put there as it is
used. A sampler that ComfyUI serves from its cache says nothing, so its plans are remembered too.
"""

from __future__ import annotations

import hashlib
import json
import sys
import threading
import uuid
import weakref
from collections import Counter
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import chain, islice
from typing import Any

from comfy.cli_args import args
from comfy_execution.graph_utils import is_link
from comfy_execution.utils import get_executing_context

from ..sigmas.hosting import MOST_CHARACTERS, MOST_PLANS, ImagePlans

# In the workflow's `extra`, or beside the graph if there is none. web/image_plans.js has it too.
FIELD = "optimized_sigmas"
# An input that no node reads. It keeps a render with an image's plans apart in ComfyUI's cache.
_TAG = "optimized_sigmas_plans"
_MOST_REMEMBERED = 1 << 23  # characters

Graph = dict[str, dict[str, Any]]
Plans = dict[str, list[str]]


class _Request(dict[str, Any]):
    """Takes the place of a request's `extra_pnginfo`, and so lives as long as that is in use."""

    def __init__(self, sent: dict[str, Any], graph: Graph) -> None:
        super().__init__(sent)
        self.brought, self.turns = _brought(sent), Counter[str]()
        for node in graph.values():
            node["inputs"].pop(_TAG, None)
        self.signatures = _signatures(graph)
        # Such a node calibrates anew whenever its inputs change, and only then.
        self.places = {
            name: f"again {self.signatures[name][:4]}"
            for name, node in graph.items()
            if node["inputs"].get("again") is True
        }
        if tagged := self.brought.keys() & graph.keys():
            tag = _digest(self.brought)
            for name in tagged:
                graph[name]["inputs"][_TAG] = tag
            self.signatures = _signatures(graph)
        self.used: Plans = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __missing__(self, key: str) -> Any:
        """Some nodes take it that `extra_pnginfo` is None or has a workflow."""
        if key != "workflow":
            raise KeyError(key)
        return {"nodes": [], "links": [], "extra": {}}

    def note(self, signature: str, plans: list[str]) -> None:
        for name in [name for name, own in self.signatures.items() if own == signature]:
            self.used = {name: plans} | self.used | {name: plans}
            _write(self, _bounded(self.used))


# By prompt id, and by signature with the least recently used first.
_requests: weakref.WeakValueDictionary[str, _Request] = weakref.WeakValueDictionary()
_remembered: Plans = {}
_lock = threading.Lock()


def carry_plans() -> None:
    """Other packs' handlers change graphs, so ours is added once they have all loaded."""
    server: Any = getattr(
        getattr(sys.modules.get("server"), "PromptServer", None), "instance", None
    )

    async def add_handler(_: object) -> None:
        server.add_on_prompt_handler(on_prompt)

    if server is not None and server.app.on_startup.frozen:
        server.add_on_prompt_handler(on_prompt)
    elif server is not None:
        server.app.on_startup.append(add_handler)


def on_prompt(body: Any) -> Any:
    """A request that is malformed is left for ComfyUI to refuse."""
    try:
        graph, data = body["prompt"], body.get("extra_data", {})
        sent = data.get("extra_pnginfo") or {}
        if not _may_use_us(graph):
            _write(sent, {})
            return body
        request = _Request(sent, graph)
    except (AttributeError, CycleError, LookupError, TypeError, ValueError):
        return body
    body["extra_data"], data["extra_pnginfo"] = data, request
    if body.get("prompt_id") is None:
        body["prompt_id"] = str(uuid.uuid4())
    with _lock:
        _requests[str(body["prompt_id"])] = request
        # ComfyUI's history copies the request before it runs.
        _write(request, request.brought)
        for signature in [each for each in request.signatures.values() if each in _remembered]:
            _remembered[signature] = plans = _remembered.pop(signature)
            request.note(signature, plans)
    return body


def image_plans_of(seed: int | None) -> ImagePlans:
    seeds, running = () if seed is None else (seed,), get_executing_context()
    request = running and _requests.get(str(running.prompt_id))
    if request is None:
        return ImagePlans(seeds=seeds)
    # A node that another made while running is named after that one.
    name = str(running.node_id)
    name = name if name in request.signatures else name.partition(".")[0]
    brought, turn = request.brought, request.turns[name]
    return ImagePlans(
        brought=list(chain(*({name: []} | brought).values())),
        save=partial(_save, request, name),
        saved=request.used.get(name, ()) if turn else (),
        place=request.places.get(name, name),
        turn=turn,
        seeds=seeds,
    )


def _save(request: _Request, name: str, plan: str) -> None:
    with _lock:
        signature = request.signatures.setdefault(name, uuid.uuid4().hex)
        earlier = request.used[name] if request.turns[name] else []
        plans = list(dict.fromkeys([*earlier, plan]))[:MOST_PLANS]
        request.turns[name] += 1
        _remembered.pop(signature, None)
        _remembered[signature] = plans
        size = sum(map(len, chain(*_remembered.values())))
        while size > _MOST_REMEMBERED:
            size -= sum(map(len, _remembered.pop(next(iter(_remembered)))))
        # Those that wait in the queue will find this node's output in the cache.
        for each in [request, *_requests.values()]:
            each.note(signature, plans)


def _may_use_us(graph: Graph) -> bool:
    return any(
        node["class_type"].startswith("OptimizedSigmas")
        or any(
            isinstance(value, str) and "calibrated" in value for value in node["inputs"].values()
        )
        for node in graph.values()
    )


def _brought(info: dict[str, Any]) -> Plans:
    workflow = info.get("workflow")
    extra = workflow.get("extra") if isinstance(workflow, dict) else None
    found = extra[FIELD] if isinstance(extra, dict) and FIELD in extra else info.get(FIELD)
    return _bounded(found) if isinstance(found, dict) else {}


def _bounded(plans: dict[str, Any]) -> Plans:
    """What cannot be a plan becomes an empty one, which is reported as damaged."""
    listed = (
        (name, plan)
        for name, held in plans.items()
        for plan in (held if isinstance(held, list) else [""])
    )
    kept: Plans = {}
    for name, plan in islice(listed, MOST_PLANS):
        is_plausible = isinstance(plan, str) and len(plan) <= MOST_CHARACTERS
        kept.setdefault(name, []).append(plan if is_plausible else "")
    return kept


def _write(info: dict[str, Any], plans: Plans) -> None:
    """The workflow is replaced and never changed, since the server's thread may be reading it."""
    if args.disable_metadata:
        return
    ours, workflow = {FIELD: plans} if plans else {}, info.get("workflow")
    info.pop(FIELD, None)
    if not isinstance(workflow, dict):
        info.update(ours)
        return
    extra = workflow["extra"] if isinstance(workflow.get("extra"), dict) else {}
    if ours or FIELD in extra:
        others = {name: value for name, value in extra.items() if name != FIELD}
        info["workflow"] = workflow | {"extra": others | ours}


def _signatures(graph: Graph) -> dict[str, str]:
    """A digest of each node and all that leads to it, which is what ComfyUI caches it by."""
    from comfy_execution.caching import include_unique_id_in_input  # it loads the stock nodes

    def plain(value: Any) -> Any:
        if is_link(value):
            return found.get(value[0]), value[1]
        return int(value) if isinstance(value, float) and value.is_integer() else value

    sources = {
        name: [value[0] for value in node["inputs"].values() if is_link(value)]
        for name, node in graph.items()
    }
    found: dict[str, str] = {}
    for name in filter(graph.__contains__, TopologicalSorter(sources).static_order()):
        kind, inputs = graph[name]["class_type"], graph[name]["inputs"]
        own_id = name if include_unique_id_in_input(kind) else None
        found[name] = _digest([kind, own_id, {key: plain(value) for key, value in inputs.items()}])
    return found


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
