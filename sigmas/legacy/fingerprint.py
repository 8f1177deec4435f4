"""The digest of a model and its patches in format 1. Stored keys hold it, so it never changes."""

from __future__ import annotations

import functools
import types
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..store.digests import hash_of, read_digests

_OBJECT_DEPTH = 4

# Patches keep running state beside their settings, so each is digested once, when first seen.
_patches: weakref.WeakKeyDictionary[Callable[..., Any], str] = weakref.WeakKeyDictionary()


class Digested(str):
    """Stands for a part in `fingerprint`, and gives the same result as that part."""


def fingerprint(*parts: object, opaque: tuple[type, ...] = ()) -> str:
    """Digests numbers, tensors, containers, and what functions and objects hold of those.

    A large tensor counts by a grid of its values. Instances of `opaque` count by class alone.
    """
    return _Walk(opaque, {}).digest(parts, _OBJECT_DEPTH)[:32]


def digested(part: object, opaque: tuple[type, ...], tensors: Mapping[int, str]) -> Digested:
    """`tensors` holds the digests that are known already, by each tensor's id."""
    return Digested(_Walk(opaque, tensors).digest(part, _OBJECT_DEPTH))


class _Walk:
    def __init__(self, opaque: tuple[type, ...], tensors: Mapping[int, str]) -> None:
        self.opaque = (*opaque, type, types.ModuleType)
        self.tensors = tensors
        self.open: set[int] = set()
        # Every layer of a LoRA holds the same set, with the names of all its layers.
        self.sets: dict[tuple[int, int], tuple[object, str]] = {}

    def digest(self, value: Any, depth: int) -> str:
        if isinstance(value, Digested):
            return str(value)
        if isinstance(value, Tensor):
            return self.tensors.get(id(value)) or read_digests([value])[0]
        if value is None or isinstance(value, str | Number | bytes | Enum):
            return hash_of(str(value))
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return read_digests([torch.tensor(value.astype(np.float32))])[0]
        if isinstance(value, self.opaque) or id(value) in self.open or depth == 0:
            return hash_of(type(value).__name__)
        self.open.add(id(value))
        try:
            return self._composite(value, depth)
        finally:
            self.open.remove(id(value))

    def _composite(self, value: Any, depth: int) -> str:
        if isinstance(value, Mapping):
            return hash_of(*sorted(self.digest(item, depth) for item in value.items()))
        if isinstance(value, set | frozenset):
            if (id(value), depth) not in self.sets:
                digest = hash_of(*sorted(self.digest(item, depth) for item in value))
                self.sets[id(value), depth] = value, digest
            return self.sets[id(value), depth][1]
        if isinstance(value, list | tuple):
            return hash_of(*(self.digest(item, depth) for item in value))
        with suppress(KeyError, TypeError):
            return _patches[value]
        digest = self.digest(_contents(value), depth - 1) if depth > 1 else ""
        digest = hash_of(getattr(value, "__qualname__", type(value).__name__), digest)
        if callable(value) and not isinstance(value, torch.nn.Module):
            with suppress(TypeError):
                _patches[value] = digest
        return digest


def _contents(value: Any) -> object:
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.FunctionType):
        cells = []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not bound yet
                cells.append(cell.cell_contents)
        return cells, value.__defaults__, value.__kwdefaults__
    return getattr(value, "__dict__", None)
