"""Copies the caller's objects for a dry run, so that nothing needs to be put back afterwards."""

from __future__ import annotations

import copy
import functools
import random
from collections import deque
from contextlib import suppress
from enum import Enum
from types import (
    BuiltinMethodType,
    CellType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..learning.snapshot import DEPTH, MODULE_FIELDS, SCALARS, is_machinery

# A larger NumPy array is taken for an image or a data set, and not for a sampler's state.
_LARGEST_ARRAY = 1 << 16
_SEEDED: dict[type, Any] = {
    torch.Generator: lambda theirs: torch.Generator(theirs.device).manual_seed(0),
    np.random.Generator: lambda _: np.random.default_rng(0),
    np.random.RandomState: lambda _: np.random.RandomState(0),
    random.Random: lambda _: random.Random(0),
}


class Scratch(TorchFunctionMode):
    """`copy_of` copies containers, objects and closures, and gives each generator the seed 0.

    It leaves tensors as they are. Inside this context, each of them is copied to `device` when
    it is first used, so those that a sampler never uses cost nothing. Weights, classes, the
    globals of a module, and machinery such as locks and loggers are shared.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device if device.type == "cpu" else None
        # Each holds the original too, which keeps its id from being used again.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._unused: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._used(value) for name, value in (kwargs or {}).items()}
        return func(*map(self._used, args), **named)

    def _used(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return type(value)(map(self._used, value)) if type(value) in (list, tuple) else value
        if self._unused.pop(id(value), None) is not None:
            return self._noted(value, value.to(self._device or value.device, copy=True))
        return self._copies[id(value)][1] if id(value) in self._copies else value

    def _noted(self, value: Any, new: Any) -> Any:
        self._copies[id(value)] = value, new
        return new

    def copy_of(self, value: Any, depth: int = DEPTH) -> Any:
        if isinstance(value, SCALARS) or not depth:
            return value
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, Tensor):
            return self._unused.setdefault(id(value), value)
        inner, kind = functools.partial(self.copy_of, depth=depth - 1), type(value)
        if kind in _SEEDED:
            return self._noted(value, _SEEDED[kind](value))
        if kind is np.ndarray and value.size <= _LARGEST_ARRAY:
            return self._noted(value, value.copy())
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
            return getattr(kind, "_make", tuple)(map(inner, value))
        if kind is functools.partial:
            return functools.partial(inner(value.func), *inner(value.args), **inner(value.keywords))
        if kind is MethodType:
            return MethodType(inner(value.__func__), inner(value.__self__))
        if kind is BuiltinMethodType and (owner := inner(value.__self__)) is not value.__self__:
            return getattr(owner, value.__name__)
        if kind is FunctionType:
            return self._function(value, inner)
        if kind is CellType:
            cell = self._noted(value, CellType())
            with suppress(ValueError):  # not bound yet
                cell.cell_contents = inner(value.cell_contents)
            return cell
        if isinstance(value, dict | list | deque | set):
            return self._container(value, inner)
        return self._object(value, inner)

    def _function(self, function: FunctionType, inner: Any) -> FunctionType:
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        # One that holds nothing stays itself, so that `is` still knows it.
        if not function.__closure__ and all(inner(each) is each for each in defaults):
            return function
        cells = tuple(map(inner, function.__closure__ or ()))
        new = FunctionType(function.__code__, function.__globals__, closure=cells)
        new.__defaults__ = inner(function.__defaults__)
        new.__kwdefaults__ = inner(function.__kwdefaults__)
        return self._noted(function, functools.update_wrapper(new, function))

    def _container(self, held: Any, inner: Any) -> Any:
        # The original is read in one step, since another thread may be changing it.
        new = self._noted(held, held)
        with suppress(Exception):  # a subclass may refuse to be copied or changed
            new = self._noted(held, copy.copy(held))
            if new is not held and not isinstance(new, set):
                for key, each in list(new.items() if isinstance(new, dict) else enumerate(new)):
                    if not isinstance(each, SCALARS):
                        new[key] = inner(each)
        return new

    def _object(self, value: Any, inner: Any) -> Any:
        kind = type(value)
        is_module = isinstance(value, torch.nn.Module)
        # A copy's finalizer would close what the original still uses.
        is_unique = isinstance(value, type | ModuleType | Enum) or hasattr(kind, "__del__")
        if is_unique or (is_machinery(value) and not is_module):
            return value
        try:
            new = self._noted(value, object.__new__(kind))
        except TypeError:  # it is written in C, or derives from a class that is
            return value
        for name, each in dict(getattr(value, "__dict__", {})).items():
            vars(new)[name] = each if is_module and name in MODULE_FIELDS else inner(each)
        for slot in (each for base in kind.__mro__ for each in vars(base).values()):
            if isinstance(slot, MemberDescriptorType):
                with suppress(AttributeError):  # not set
                    slot.__set__(new, inner(slot.__get__(value)))
        return new
