"""Tells a patch's running state from its settings: state is what its code changes during a run."""

from __future__ import annotations

import functools
import inspect
from collections import deque
from collections.abc import Iterable
from types import CellType, FunctionType

import numpy as np
from torch import Tensor

from .writes import MUTATORS, writes_of

_CONTAINERS = (dict, list, set, deque, Tensor, np.ndarray)


class RunningState:
    """Learns from each function and class that it meets.

    A method counts if the host calls it, or code that counts mentions it. So one that only a node
    calls, to set the patch up, leaves settings.
    """

    def __init__(self, host_calls: Iterable[str]) -> None:
        self._called = {"__call__", "forward", "to", *host_calls}
        self._classes: set[type] = set()
        self._functions: set[tuple[FunctionType, type | None]] = set()
        self._cells: set[int] = set()
        self._attributes: set[tuple[type | None, str]] = set()
        self._keys: set[str] = set()
        self._containers: set[str] = set()

    @property
    def known(self) -> int:
        """Grows whenever more code has been read."""
        return len(self._functions)

    def meet_function(self, function: FunctionType, owner: type | None = None) -> None:
        if (function, owner) in self._functions or _package(function) == "torch":
            return
        self._functions.add((function, owner))
        code = function.__code__
        writes = writes_of(code)
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        self._cells.update(id(cell) for name, cell in cells if name in writes.variables)
        self._attributes.update((owner, name) for name in writes.own_attributes)
        self._attributes.update((None, name) for name in writes.attributes)
        self._keys |= writes.keys
        self._containers |= writes.containers
        if owner and "self" in writes.containers:
            self._meet_methods(owner, writes.mentioned & MUTATORS)
        # Every list and set has an `add` or the like, so those count by what they are called on.
        mentioned = writes.mentioned - self._called - MUTATORS - {"__init__"}
        self._called |= mentioned
        for name in writes.mentioned:
            helper = function.__globals__.get(name)
            if isinstance(helper, FunctionType) and _package(helper) == _package(function):
                self.meet_function(helper)
        for kind in list(self._classes):
            self._meet_methods(kind, mentioned)

    def meet_class(self, kind: type) -> None:
        if kind not in self._classes:
            self._classes.add(kind)
            self._meet_methods(kind, self._called)

    def _meet_methods(self, kind: type, names: set[str]) -> None:
        for method in [method for name, method in _methods(kind) if name in names]:
            self.meet_function(method, kind)

    def in_cell(self, cell: CellType) -> bool:
        return id(cell) in self._cells

    def in_attribute(self, kind: type, name: str) -> bool:
        return (None, name) in self._attributes or (kind, name) in self._attributes

    def under_key(self, key: object) -> bool:
        return key in self._keys

    def in_container(self, name: object, value: object) -> bool:
        if name not in self._containers:
            return False
        self._meet_methods(type(value), MUTATORS)
        return isinstance(value, _CONTAINERS)


def _package(function: FunctionType) -> str:
    return str(function.__globals__.get("__name__")).partition(".")[0]


@functools.lru_cache(maxsize=256)
def _methods(kind: type) -> list[tuple[str, FunctionType]]:
    found = []
    for base in kind.__mro__:
        for name, member in vars(base).items():
            function = member.fget if isinstance(member, property) else member
            function = getattr(function, "__func__", function)
            if isinstance(function, FunctionType):
                found.append((name, inspect.unwrap(function)))
    return [(name, function) for name, function in found if isinstance(function, FunctionType)]
