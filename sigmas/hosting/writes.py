"""Reads a function's source for the places that it changes when it runs."""

from __future__ import annotations

import ast
import dis
import functools
import linecache
from dataclasses import dataclass, field
from types import CodeType

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_BY_KEY = {"get", "pop", "setdefault"}
MUTATORS = {"append", "appendleft", "extend", "insert", "add", "update", "setdefault"}
MUTATORS |= {"pop", "popleft", "popitem", "remove", "discard", "clear"}
_CASTS = {"to", "cpu", "cuda", "float", "half", "clone", "copy"}


@dataclass
class Writes:
    """Names. `containers` are changed in place, and the others are assigned."""

    variables: set[str] = field(default_factory=set)
    own_attributes: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    keys: set[str] = field(default_factory=set)
    containers: set[str] = field(default_factory=set)
    mentioned: set[str] = field(default_factory=set)


@functools.lru_cache(maxsize=4096)
def writes_of(code: CodeType) -> Writes:
    """Without source only assignments to variables and attributes are found."""
    writes, nodes = Writes(), _functions_in(code.co_filename).get(code.co_firstlineno, [])
    codes = [code]
    for inner in codes:
        codes += [constant for constant in inner.co_consts if isinstance(constant, CodeType)]
        writes.mentioned.update(inner.co_names)
        for step in dis.get_instructions(inner):
            if step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in inner.co_freevars:
                writes.variables.add(step.argval)
            elif step.opname == "STORE_ATTR" and not nodes:
                writes.attributes.add(step.argval)
    for node in nodes:
        _Reader(node, writes).read()
    return writes


@functools.lru_cache(maxsize=4)
def _functions_in(file: str) -> dict[int, list[_Function]]:
    try:
        tree = ast.parse("".join(linecache.getlines(file)))
    except (SyntaxError, ValueError):
        return {}
    found: dict[int, list[_Function]] = {}
    for node in ast.walk(tree):
        if isinstance(node, _Function):
            first = [*getattr(node, "decorator_list", []), node][0]
            found.setdefault(first.lineno, []).append(node)
    return found


def _text(node: ast.AST | None) -> str | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def _place(node: ast.AST) -> tuple[ast.AST, str | None, bool] | None:
    """For a.b, a["b"] or a call that means one: a, b if it is fixed, and whether b is a key."""
    match node:
        case ast.Attribute(value=holder, attr=name):
            return holder, name, False
        case ast.Subscript(value=holder, slice=key):
            return holder, _text(key), True
        case ast.Call(func=ast.Name(id="getattr" | "setattr"), args=[holder, key, *_]):
            return holder, _text(key), False
        case ast.Call(func=ast.Attribute(value=holder, attr=how), args=[key, *_]) if how in _BY_KEY:
            return holder, _text(key), True
    return None


def _only_carries(target: ast.AST, value: ast.AST) -> bool:
    """`a.b = c.b` and `a.b = a.b.to(device)` hand a setting on, and do not change it."""
    match value:
        case ast.Call(func=ast.Attribute(value=cast, attr=how)) if how in _CASTS:
            return _only_carries(target, cast)
    to, source = _place(target), _place(value)
    return bool(to and source and to[1] and to[1] == source[1])


class _Reader:
    def __init__(self, function: _Function, writes: Writes) -> None:
        self.function, self.writes = function, writes
        self.aliases: dict[str, list[ast.AST]] = {}
        self.carried: set[ast.AST] = set()
        for node in ast.walk(function):
            if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
                for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                    if isinstance(target, ast.Name):
                        self.aliases.setdefault(target.id, []).append(node.value)
                    elif _only_carries(target, node.value):
                        self.carried.add(target)

    def read(self) -> None:
        for node in ast.walk(self.function):
            match node:
                case ast.Attribute(ctx=ast.Store() | ast.Del()) if node not in self.carried:
                    self._assigned(node)
                case ast.Subscript(ctx=ast.Store() | ast.Del()) if node not in self.carried:
                    self._assigned(node)
                case ast.Call(func=ast.Name(id="setattr")):
                    self._assigned(node)
                case ast.Call(func=ast.Attribute(attr="pop" | "setdefault"), args=[_, *_]):
                    self._assigned(node)
                case ast.Call(func=ast.Attribute(value=holder, attr="update"), args=[]):
                    self.writes.keys.update(word.arg for word in node.keywords if word.arg)
                case ast.Call(func=ast.Attribute(value=holder, attr=how)):
                    if how in MUTATORS or (how.endswith("_") and not how.startswith("_")):
                        self._changed(holder)

    def _assigned(self, target: ast.AST) -> None:
        place = _place(target)
        if place is None or self._is_new(place[0]):
            return
        holder, name, is_key = place
        if name is None:
            self._changed(holder)
        elif is_key:
            self.writes.keys.add(name)
        elif isinstance(holder, ast.Name) and holder.id == "self":
            self.writes.own_attributes.add(name)
        else:
            self.writes.attributes.add(name)

    def _changed(self, container: ast.AST, depth: int = 4) -> None:
        if depth == 0 or self._is_new(container):
            return
        if isinstance(container, ast.Name):
            self.writes.containers.add(container.id)
            for source in self.aliases.get(container.id, []):
                self._changed(source, depth - 1)
        elif place := _place(container):
            if place[1] is None:
                self._changed(place[0], depth - 1)
            else:
                self.writes.containers.add(place[1])

    def _is_new(self, node: ast.AST) -> bool:
        """Whether this is a local that only ever holds a literal, a copy or a new object."""
        sources = self.aliases.get(node.id, []) if isinstance(node, ast.Name) else []
        return bool(sources) and all(map(_makes_new, sources))


def _makes_new(value: ast.AST) -> bool:
    match value:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name[0].isupper() or name in {"dict", "list", "set", "deepcopy", *_CASTS}
    return isinstance(value, ast.Dict | ast.List | ast.Set | ast.DictComp | ast.ListComp)
