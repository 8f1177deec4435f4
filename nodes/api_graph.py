"""Questions about a queued graph, in the format of ComfyUI's API."""

from __future__ import annotations

import hashlib
import json
import sys
from collections.abc import Collection, Iterable, Mapping
from graphlib import TopologicalSorter
from typing import Any

from comfy_execution.graph_utils import is_link

Graph = dict[str, dict[str, Any]]


def is_ours(node: dict[str, Any]) -> bool:
    return bool(node["class_type"].startswith(("OptimizedSigmas", "OptimizedSampler")))


def may_use_us(graph: Graph) -> bool:
    return any(
        is_ours(node)
        or any(
            isinstance(value, str) and "calibrated" in value for value in node["inputs"].values()
        )
        for node in graph.values()
    )


def signatures_of(graph: Graph) -> dict[str, str]:
    """Returns a digest of each node and all that leads to it, which ComfyUI caches it by."""
    from comfy_execution.caching import include_unique_id_in_input  # it loads the stock nodes

    def plain(value: Any) -> Any:
        if is_link(value):
            return found.get(value[0]), value[1]
        return int(value) if isinstance(value, float) and value.is_integer() else value

    found: dict[str, str] = {}
    for name in _in_order(graph):
        kind, inputs = graph[name]["class_type"], graph[name]["inputs"]
        own_id = name if include_unique_id_in_input(kind) else None
        found[name] = digest([kind, own_id, {key: plain(value) for key, value in inputs.items()}])
    return found


def lazy_inputs_of(node: dict[str, Any]) -> set[str]:
    """Returns the linked inputs that ComfyUI follows only if the node asks for them."""
    from comfy_execution.graph import get_input_info  # it loads the stock nodes

    kind = sys.modules["nodes"].NODE_CLASS_MAPPINGS.get(node["class_type"])
    if not hasattr(kind, "check_lazy_status"):
        return set()
    linked = (name for name, value in node["inputs"].items() if is_link(value))
    return {name for name in linked if (get_input_info(kind, name)[2] or {}).get("lazy")}


def upstream(graph: Graph, ends: Iterable[str], cut: Mapping[str, Collection[str]]) -> set[str]:
    """Returns these nodes and all that leads to them, except through the inputs in `cut`."""
    found, waiting = set(), list(ends)
    while waiting:
        if (name := waiting.pop()) in graph and name not in found:
            found.add(name)
            waiting += _sources(graph[name], cut.get(name, ()))
    return found


def downstream(graph: Graph, start: str) -> list[str]:
    """Returns the nodes that `start` leads to, each after those that lead to it."""
    found = [start]
    for name in _in_order(graph):
        if any(source in found for source in _sources(graph[name])):
            found.append(name)
    return found[1:]


def title_of(graph: Graph, name: str) -> str:
    node = graph.get(name, {"class_type": name})
    meta = node.get("_meta")
    return str((isinstance(meta, dict) and meta.get("title")) or node["class_type"])


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _sources(node: dict[str, Any], cut: Collection[str] = ()) -> list[str]:
    return [value[0] for key, value in node["inputs"].items() if is_link(value) and key not in cut]


def _in_order(graph: Graph) -> list[str]:
    sources = {name: _sources(node) for name, node in graph.items()}
    return [name for name in TopologicalSorter(sources).static_order() if name in graph]
