"""Questions about a queued graph, in the format of ComfyUI's API."""

from __future__ import annotations

import hashlib
import json
import sys
from graphlib import TopologicalSorter
from typing import Any

from comfy_execution.graph_utils import is_link

Graph = dict[str, dict[str, Any]]


def may_use_us(graph: Graph) -> bool:
    return any(
        node["class_type"].startswith(("OptimizedSigmas", "OptimizedSampler"))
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


def needed_nodes(graph: Graph, targets: list[str] | None) -> set[str]:
    """Returns the nodes that lead to an output node, or to one of `targets` if there are any."""
    kinds, needed = sys.modules["nodes"].NODE_CLASS_MAPPINGS, set(targets or ())
    for name in reversed(_in_order(graph)):
        is_output = getattr(kinds.get(graph[name]["class_type"]), "OUTPUT_NODE", False)
        if name in needed or (is_output and not targets):
            needed |= {name, *_sources(graph[name])}
    return needed


def title_of(node: dict[str, Any]) -> str:
    meta = node.get("_meta")
    return str((isinstance(meta, dict) and meta.get("title")) or node["class_type"])


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _sources(node: dict[str, Any]) -> list[str]:
    return [value[0] for value in node["inputs"].values() if is_link(value)]


def _in_order(graph: Graph) -> list[str]:
    sources = {name: _sources(node) for name, node in graph.items()}
    return [name for name in TopologicalSorter(sources).static_order() if name in graph]
