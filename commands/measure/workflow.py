"""Reads a workflow in ComfyUI's API format, and walks its links."""

from __future__ import annotations

import io
import json
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from PIL import Image

Graph = dict[str, dict[str, Any]]

_EXPORT = "In ComfyUI's menu, choose File > Export (API), or give a PNG that the workflow saved."


def read_workflow(path: Path) -> Graph:
    """From a JSON file, a request body that holds one, or a PNG that ComfyUI saved."""
    try:
        return _checked(_parsed(path.read_bytes()))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _parsed(content: bytes) -> object:
    if content.startswith(b"\x89PNG"):
        try:
            content = Image.open(io.BytesIO(content)).info["prompt"].encode()
        except (KeyError, OSError):
            raise ValueError(f"this picture holds no workflow. {_EXPORT}") from None
    try:
        # Given bytes, json finds UTF-8, UTF-16 and UTF-32 by itself. Prompts span lines.
        return json.loads(content, strict=False)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8.") from None
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"this is not JSON ({error}). {_EXPORT}") from None


def _checked(graph: Any) -> Graph:
    if isinstance(graph, dict) and isinstance(graph.get("nodes"), list):
        raise ValueError(f"this is the editor's format, and the API format is needed. {_EXPORT}")
    inner = graph.get("prompt") if isinstance(graph, dict) else None
    if isinstance(inner, dict) and "class_type" not in inner:
        graph = inner
    if not isinstance(graph, dict) or not graph:
        raise ValueError(f"this holds no nodes. {_EXPORT}")
    for node_id, node in graph.items():
        if not isinstance(node, dict) or not isinstance(node.get("inputs"), dict):
            raise ValueError(f"{node_id!r} is not a node with inputs. {_EXPORT}")
        if not isinstance(node.get("class_type"), str):
            raise ValueError(
                f"node {node_id} has no class_type, as happens when its pack is not installed."
            )
        for name, source in links(node).items():
            if source not in graph:
                raise ValueError(
                    f"{name} of node {node_id} comes from node {source}, which is gone."
                )
    try:
        in_order(graph)
    except CycleError as error:
        raise ValueError(f"nodes {', '.join(error.args[1][1:])} are linked in a circle.") from None
    # Titles change no image, so they must not keep finished renders from being found.
    return {i: {"class_type": n["class_type"], "inputs": n["inputs"]} for i, n in graph.items()}


def is_link(value: object) -> bool:
    return isinstance(value, list) and [type(part) for part in value] == [str, int]


def links(node: dict[str, Any]) -> dict[str, str]:
    """The source of each linked input."""
    return {name: value[0] for name, value in node["inputs"].items() if is_link(value)}


def in_order(graph: Graph) -> list[str]:
    """Each node after its sources."""
    sources = {node_id: links(node).values() for node_id, node in graph.items()}
    return list(TopologicalSorter(sources).static_order())


def upstream(graph: Graph, ends: Iterable[str]) -> set[str]:
    """These nodes, and all that they depend on."""
    found, waiting = set(), list(ends)
    while waiting:
        if (node_id := waiting.pop()) not in found:
            found.add(node_id)
            waiting += links(graph[node_id]).values()
    return found


def named(graph: Graph, node_ids: Iterable[str]) -> str:
    return ", ".join(f"{graph[node_id]['class_type']} (node {node_id})" for node_id in node_ids)
