"""Reads what a patch holds, whoever wrote it. Settings and weights identify it; images do not."""

from __future__ import annotations

import functools
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from numbers import Number
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..store.digests import hash_of, tensor_digests
from .running_state import RunningState

# Gives what stands for an object that the host knows, or None to have it read like any other.
Known = Callable[[Any], object]

_DEPTH = 24
_FEW_STRENGTHS = 8
_SCALARS = {type(None), bool, int, float}
_OF_WEIGHTS = re.compile("weight|bias|lora|state_dict", re.IGNORECASE)
_OF_IMAGES = re.compile("mask|map|image|hint|embed|cond", re.IGNORECASE)
_STRENGTH = re.compile(r"_?strength(_model)?|weight")
# A uuid or an address, which differs each time that a node builds the patch.
_UNIQUE = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{32}|(?<![.\d])\d{13,}")
_MODULE_FIELDS = {*vars(torch.nn.Module())} - {"_modules"}


@dataclass
class Reading:
    """`numbers` are those that each object holds side by side, by name."""

    digest: str = ""
    strengths: list[float] = field(default_factory=list)
    images: list[object] = field(default_factory=list)
    numbers: list[dict[str, float]] = field(default_factory=list)


def read_patches(patches: object, state: RunningState, known: Known = lambda _: None) -> Reading:
    """`patches` is a patch, or any container of them. The digest is the same before and after a
    run, after a restart, and for another image. Strengths are listed, and are not in it."""
    shared: dict[int, object] = {}
    while True:  # code that is met late can show that something met early is state
        learnt, walk = (state.known, len(shared)), _Walk(state, known, shared)
        outline = walk.outline(patches, _DEPTH, False, False)
        if learnt == (state.known, len(shared)):
            strengths = walk.reading.strengths
            if len(strengths) > _FEW_STRENGTHS:  # one for each layer, from the same few sliders
                walk.reading.strengths = distinct = list(dict.fromkeys(strengths))
                outline = outline, list(map(distinct.index, strengths))
            walk.reading.digest = hash_of(outline, tensor_digests(walk.weights))
            return walk.reading


def settings_of(owner: object, state: RunningState) -> dict[str, Any]:
    """An object's attributes, without its running state."""
    kind = type(owner)
    state.meet_class(kind)
    slots = [name for base in kind.__mro__ for name in getattr(base, "__slots__", ())]
    held = {name: getattr(owner, name, None) for name in slots if not name.startswith("__")}
    return {
        name: value
        for name, value in (held | getattr(owner, "__dict__", {})).items()
        if not state.in_attribute(kind, name) and not state.in_container(name, value)
    }


def _key_text(key: object) -> str:
    return _UNIQUE.sub("", str(key)) if isinstance(key, str | int | tuple | Enum) else ""


class _Walk:
    def __init__(self, state: RunningState, known: Known, shared: dict[int, object]) -> None:
        self.state, self.known = state, known
        # The dictionaries that a patch's code can reach. A host gives each run copies of the rest.
        self.shared = shared
        self.reading, self.weights = Reading(), list[Tensor]()
        self.seen: dict[int, tuple[int, object]] = {}

    def outline(self, value: Any, depth: int, of_weights: bool, held: bool) -> object:
        """Nested lists of plain values. `held` is whether a function or object holds this."""
        if type(value) in _SCALARS:
            return value
        if isinstance(value, str):
            return _UNIQUE.sub("", value)
        if isinstance(value, Tensor | np.ndarray | torch.Size):
            return self._array(value, of_weights)
        if isinstance(value, Number | bytes | Enum | range | PurePath):
            return str(value)
        if depth == 0:
            return None
        if isinstance(value, list | tuple | deque):
            return [self.outline(item, depth - 1, of_weights, held) for item in value]
        if held and type(value) is dict:
            self.shared[id(value)] = value
        if id(value) in self.seen:
            return "again", self.seen[id(value)][0]
        self.seen[id(value)] = len(self.seen), value
        if isinstance(value, set | frozenset):
            return sorted(map(_key_text, value))
        if isinstance(value, Mapping):
            return self._named(self._entries(value), depth, of_weights, held)
        return self.known(value) or self._object(value, depth, of_weights)

    def _array(self, value: Any, of_weights: bool) -> str:
        if isinstance(value, np.ndarray):
            if value.dtype.kind not in "biuf":
                return "array"
            value = torch.tensor(value.astype(np.float32))
        if isinstance(value, Tensor) and (
            of_weights or value.ndim < 2 or isinstance(value, torch.nn.Parameter)
        ):
            self.weights.append(value)
            return "weights"
        self.reading.images.append(value)
        return "image"

    def _entries(self, mapping: Mapping[Any, Any]) -> Iterable[tuple[Any, Any]]:
        if type(mapping) is dict and id(mapping) not in self.shared:
            return mapping.items()
        return (
            (key, value)
            for key, value in mapping.items()
            if not self.state.under_key(key) and not self.state.in_container(key, value)
        )

    def _named(
        self, entries: Iterable[tuple[Any, Any]], depth: int, of_weights: bool, held: bool = True
    ) -> object:
        found, numbers = [], {}
        for name, value in sorted(((_key_text(k), v) for k, v in entries), key=lambda e: e[0]):
            if type(value) in (int, float):
                numbers[name] = value
                if _STRENGTH.fullmatch(name):
                    self.reading.strengths.append(float(value))
                    value = None
                elif "seed" in name:
                    self.reading.images.append(value)
                    value = None
            weights = of_weights or _holds_weights(name, value)
            found.append((name, self.outline(value, depth - 1, weights, held)))
        if len(numbers) > 1:
            self.reading.numbers.append(numbers)
        return found

    def _object(self, value: Any, depth: int, of_weights: bool) -> object:
        if isinstance(value, functools.partial):
            held = {"": value.func, "arguments": value.args, **value.keywords}
            return self._named(self._unchanged(held), depth, False)
        if isinstance(value, MethodType):
            if isinstance(value.__func__, FunctionType):
                self.state.meet_function(value.__func__, type(value.__self__))
            name = getattr(value, "__qualname__", "")
            return name, self._named([("", value.__func__), ("self", value.__self__)], depth, False)
        if isinstance(value, FunctionType):
            return _function_name(value), self._named(self._captured(value), depth, False)
        kind = type(value)
        if isinstance(value, type | ModuleType):
            return value.__name__ if isinstance(value, type) else "module"
        if _is_machinery(kind):
            return kind.__name__, getattr(value, "__qualname__", None)
        settings = settings_of(value, self.state)
        if isinstance(value, torch.nn.Module):
            settings = {name: settings[name] for name in settings.keys() - _MODULE_FIELDS}
            settings["weights"] = list(value.parameters())
            settings["_modules"] = list(value._modules)
        return kind.__name__, self._named(settings.items(), depth, of_weights)

    def _captured(self, function: FunctionType) -> Iterable[tuple[str, Any]]:
        self.state.meet_function(function)
        code, defaults = function.__code__, function.__defaults__ or ()
        held = dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
        held |= function.__kwdefaults__ or {}
        held |= settings_of(function, self.state)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not bound yet
                if not self.state.in_cell(cell):
                    held[name] = cell.cell_contents
        return self._unchanged(held)

    def _unchanged(self, held: dict[str, Any]) -> Iterable[tuple[str, Any]]:
        return [entry for entry in held.items() if not self.state.in_container(*entry)]


def _holds_weights(name: str, value: object) -> bool:
    """By its name, or as a matrix. Hosts give images and embeddings a batch axis."""
    if type(value) in _SCALARS or "mask" in name:
        return False
    is_matrix = isinstance(value, Tensor) and value.ndim == 2 and len(value) > 1
    return bool(_OF_WEIGHTS.search(name)) or (is_matrix and not _OF_IMAGES.search(name))


def _function_name(function: FunctionType) -> object:
    """Lambdas share a name, so what they mention tells them apart."""
    code = function.__code__
    if code.co_name != "<lambda>":
        return function.__qualname__
    return function.__qualname__, code.co_names, [c for c in code.co_consts if type(c) is float]


def _is_machinery(kind: type) -> bool:
    """Locks, loggers, progress bars, devices and their like are no settings."""
    package = str(kind.__module__).partition(".")[0]
    if kind is SimpleNamespace or issubclass(kind, torch.nn.Module):
        return False
    return package in sys.stdlib_module_names or package in ("torch", "tqdm")
