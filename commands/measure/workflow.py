"""Reads a workflow however it was saved, into ComfyUI's API format, and walks its links."""

from __future__ import annotations

import contextlib
import io
import json
from collections.abc import Callable, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from PIL import Image

from ...sigmas.text.typed_json import read_json
from .editor_format import from_editor

Graph = dict[str, dict[str, Any]]

EXPORT = "In ComfyUI's menu, choose File > Export (API), and give that file."
_SAVE = "Give a workflow that ComfyUI saved, or a PNG or WebP that it made."
_PICTURES = (b"\x89PNG", b"RIFF", b"\xff\xd8\xff")


def read_workflow(path: Path, definitions: Callable[[], Mapping[str, Any]]) -> Graph:
    """The server's node list is asked for only if the workflow is in the editor's format."""
    try:
        saved = _parsed(path.read_bytes())
        if isinstance(saved, dict) and isinstance(saved.get("nodes"), list):
            saved = _converted(saved, definitions()) if saved["nodes"] else {}
        return _checked(saved)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _parsed(content: bytes) -> object:
    try:
        if content.startswith(_PICTURES):
            return read_json(_in_picture(content))
        if content[4:8] == b"ftyp" or content.startswith(b"\x1aE\xdf\xa3"):
            raise ValueError("this is a video. Open it in ComfyUI, and save its workflow.")
        return read_json(content.decode(json.detect_encoding(content)))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8.") from None
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"this is not JSON ({error}). {_SAVE}") from None


def _in_picture(content: bytes) -> str:
    """The graph that ran if it is there, else the editor's. EXIF holds them as `prompt:{…}`."""
    texts: dict[Any, Any] = {}
    with contextlib.suppress(OSError, SyntaxError), Image.open(io.BytesIO(content)) as picture:
        texts |= picture.info
        for value in picture.getexif().values():
            if isinstance(value, str):
                name, _, text = value.partition(":")
                # Pillow reads EXIF text as Latin-1, and other programs write UTF-8.
                texts[name.lower()] = text.encode("latin-1", "replace").decode(errors="replace")
        texts |= getattr(picture, "text", {})
    for name in ("prompt", "workflow"):
        if str(texts.get(name)).startswith("{"):
            return texts[name]
    raise ValueError(f"this picture holds no workflow; many sites and editors remove it. {_SAVE}")


def _converted(saved: dict[str, Any], definitions: Mapping[str, Any]) -> Graph:
    try:
        return from_editor(saved, definitions)
    except RecursionError:
        raise ValueError(f"reroutes or subgraphs are linked in a circle. {EXPORT}") from None
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"this workflow is damaged ({error!r}). {EXPORT}") from error


def _checked(graph: Any) -> Graph:
    inner = graph.get("prompt") if isinstance(graph, dict) else None
    if isinstance(inner, dict) and "class_type" not in inner:
        graph = inner
    if not isinstance(graph, dict) or not graph:
        raise ValueError(f"this holds no nodes. {_SAVE}")
    for node_id, node in graph.items():
        if not isinstance(node, dict) or not isinstance(node.get("inputs"), dict):
            raise ValueError(f"{node_id!r} is not a node with inputs. {_SAVE}")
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
    kept = ("class_type", "inputs", "fault")
    return {i: {key: node[key] for key in kept if key in node} for i, node in graph.items()}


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
