"""Turns a workflow that the editor saved into the graph that the editor would send to run it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .widgets import widget_values

Node = dict[str, Any]

_MUTED, _BYPASSED = 2, 4
# The ends of a subgraph's links that lead out of it.
_INPUTS, _OUTPUTS = "-10", "-20"
_LINK = ("id", "origin_id", "origin_slot", "target_id", "target_slot")
_REROUTES = ("Reroute", "Reroute (rgthree)", "SetNode")
_EDITOR_ONLY = (*_REROUTES, "GetNode", "PrimitiveNode", "Note", "MarkdownNote")


def from_editor(workflow: Node, definitions: Mapping[str, Any]) -> dict[str, Node]:
    """A node whose values cannot be read gets a `fault`, which matters only if it must run."""
    defined = (workflow.get("definitions") or {}).get("subgraphs") or ()
    subgraphs = {each["id"]: each for each in defined}
    return dict(_Level(workflow, subgraphs, definitions).converted())


@dataclass(frozen=True)
class _Level:
    """The top graph, or one use of a subgraph: by the node `host`, in the level `outer`."""

    content: Node
    subgraphs: Mapping[str, Node]
    definitions: Mapping[str, Any]
    outer: _Level | None = None
    host: Node | None = None

    @cached_property
    def nodes(self) -> dict[str, Node]:
        return {str(node["id"]): node for node in self.content["nodes"]}

    @cached_property
    def links(self) -> dict[int, Node]:
        saved = filter(None, self.content.get("links") or ())
        links = (
            each if isinstance(each, dict) else dict(zip(_LINK, each, strict=False))
            for each in saved
        )
        return {link["id"]: link for link in links}

    def id_of(self, node: Node) -> str:
        prefix = f"{self.outer.id_of(self.host)}:" if self.outer and self.host else ""
        return f"{prefix}{node['id']}"

    def inside(self, node: Node) -> _Level:
        return _Level(self.subgraphs[node["type"]], self.subgraphs, self.definitions, self, node)

    def converted(self) -> Iterator[tuple[str, Node]]:
        for node in self.nodes.values():
            if node.get("mode") in (_MUTED, _BYPASSED) or self._is_editor_only(node):
                continue
            if node["type"] in self.subgraphs:
                yield from self.inside(node).converted()
            else:
                yield self.id_of(node), self._converted(node)

    def _is_editor_only(self, node: Node) -> bool:
        return node["type"] in _EDITOR_ONLY and node["type"] not in self.definitions

    def _converted(self, node: Node) -> Node:
        given = {each["name"]: self._source(each) for each in node.get("inputs") or ()}
        given = {name: value for name, value in given.items() if value is not None}
        converted = {"class_type": node["type"], "inputs": given}
        if node["type"] in self.definitions:
            try:
                values = self._values(node, set(given))
                converted["inputs"] = {n: _as_value(v) for n, v in values.items()} | given
            except ValueError as error:
                converted["fault"] = str(error)
        return converted

    def _values(self, node: Node, linked: set[str]) -> dict[str, Any]:
        saved = widget_values(node.get("widgets_values"), self.definitions[node["type"]], linked)
        return saved | self.promoted.get(str(node["id"]), {})

    def _unlinked(self, slot: int) -> Any:
        """A subgraph's input with no link has its own value, or that of the widget it feeds."""
        if (name := self.content["inputs"][slot]["name"]) in self.promoted[_INPUTS]:
            return self.promoted[_INPUTS][name]
        for node, widget in self._widgets_fed_by(slot):
            if node["type"] in self.definitions:
                with contextlib.suppress(ValueError):  # that node's fault says why
                    return self._values(node, set()).get(widget)
        return None

    def _source(self, socket: Node) -> Any:
        """A link as [node, slot], the value that stands in for one, or None."""
        return self._along(self.links.get(socket.get("link", -1)), socket.get("type"))

    def _along(self, link: Node | None, kind: object) -> Any:
        if link is None:
            return None
        origin, slot = str(link["origin_id"]), int(link["origin_slot"])
        if origin == _INPUTS and self.outer and self.host:
            name = self.content["inputs"][slot]["name"]
            sockets = (each for each in self.host.get("inputs") or () if each["name"] == name)
            outside = self.outer._source(next(sockets, {}))
            return _as_value(self._unlinked(slot)) if outside is None else outside
        node = self.nodes.get(origin)
        if node is None or node.get("mode") == _MUTED:
            return None
        if node.get("mode") == _BYPASSED:
            return self._source(_passed_through(node, slot, kind))
        if node["type"] in self.subgraphs:
            inner = self.inside(node)
            ends = (each for each in inner.links.values() if str(each["target_id"]) == _OUTPUTS)
            return inner._along(next((e for e in ends if e["target_slot"] == slot), None), kind)
        if not self._is_editor_only(node):
            return [self.id_of(node), slot]
        if node["type"] == "PrimitiveNode":
            own = {"value": next(iter(node.get("widgets_values") or ()), None)}
            return _as_value((own | self.promoted.get(origin, {}))["value"])
        if node["type"] == "GetNode":
            return self._set_as(node["widgets_values"][0], kind)
        return self._source(node["inputs"][0] | {"type": kind})

    def _set_as(self, name: str, kind: object) -> Any:
        for node in self.nodes.values():
            if node["type"] == "SetNode" and node["widgets_values"][0] == name:
                return self._source(node["inputs"][0] | {"type": kind})
        return self.outer._set_as(name, kind) if self.outer else None

    @cached_property
    def promoted(self) -> dict[str, dict[str, Any]]:
        """The values that were set on the subgraph's own node, by inner node and widget."""
        values: dict[str, dict[str, Any]] = {_INPUTS: {}}
        if not (self.outer and self.host):
            return values
        places = (self.host.get("properties") or {}).get("proxyWidgets") or [
            ("-1", each["name"])
            for slot, each in enumerate(self.content["inputs"])
            if self._widgets_fed_by(slot)
        ]
        saved = self.host.get("widgets_values") or ()
        for (node_id, name, *_), value in zip(places, saved, strict=False):
            if value is not None:
                values.setdefault(_INPUTS if node_id == "-1" else node_id, {})[name] = value
        values[_INPUTS] |= self.outer.promoted.get(str(self.host["id"]), {})
        return values

    def _widgets_fed_by(self, slot: int) -> list[tuple[Node, str]]:
        links = {
            link_id
            for link_id, link in self.links.items()
            if (str(link["origin_id"]), link["origin_slot"]) == (_INPUTS, slot)
        }
        return [
            (node, socket["name"])
            for node in self.nodes.values()
            for socket in node.get("inputs") or ()
            if socket.get("link") in links and socket.get("widget")
        ]


def _as_value(value: Any) -> Any:
    """A bare list would be read as a link."""
    return {"__value__": value} if isinstance(value, list) else value


def _passed_through(node: Node, slot: int, kind: object) -> Node:
    """The input that a bypassed node hands on: the one across from the output, if its type fits."""
    sockets = node.get("inputs") or []
    kinds = {kind, node["outputs"][slot].get("type")} - {"*", "", None}
    ordered = [*sockets[slot : slot + 1], *sorted(sockets, key=lambda s: s.get("type") != kind)]
    return next((s for s in ordered if not kinds or s.get("type") in (*kinds, "*")), {})
