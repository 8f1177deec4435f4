"""Snapshots, by which our extra runs leave no trace in patches or in random generators.

Nothing here makes anything of what a patch holds: it is noted, and put back.
"""

from __future__ import annotations

import functools
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import torch

DEPTH = 16
SCALARS = (bool, int, float, str, type(None))
# Weights move between devices during a call, and hooks are their owner's to remove.
MODULE_FIELDS = {*vars(torch.nn.Module())}


class RandomState:
    """The state of torch's own generators, from which some samplers and patches draw."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._on_cpu = device, torch.get_rng_state()
        self._backend: Any = getattr(torch, device.type, torch.cpu)
        # Apple's backend has one device, and older versions of torch take no argument for it.
        self._which = () if device.type == "mps" else (device,)
        has_own = hasattr(self._backend, "get_rng_state")
        self._on_device = self._backend.get_rng_state(*self._which) if has_own else None

    def seed(self, seed: int) -> None:
        """Seeds the same generators, and no other device's."""
        torch.default_generator.manual_seed(seed)
        if self._on_device is not None:
            seeded = torch.Generator(self.device).manual_seed(seed)
            self._backend.set_rng_state(seeded.get_state(), *self._which)

    def restore(self) -> None:
        torch.set_rng_state(self._on_cpu)
        if self._on_device is not None:
            self._backend.set_rng_state(self._on_device, *self._which)


@contextmanager
def restoring(*states: RandomState | Snapshot) -> Iterator[None]:
    try:
        yield
    finally:
        for state in states:
            state.restore()


class Snapshot:
    """The state of all that `roots` can reach, up to the objects for which `stops` is true.

    It holds references and copies no tensor, so a tensor that is changed in place stays changed.
    """

    def __init__(self, roots: Iterable[object], stops: Callable[[object], bool]) -> None:
        self._stops = stops
        # Those that are reached, by their id.
        self.tensors: dict[int, torch.Tensor] = {}
        self._seen: dict[int, object] = {}
        self._undo: list[Callable[[], object]] = []
        level = list(roots)
        for _ in range(DEPTH):
            level = [inner for value in level if self._is_new(value) for inner in self._note(value)]

    def restore(self) -> None:
        for undo in self._undo:
            undo()

    def reached(self) -> list[object]:
        """Returns the objects that were noted, and the globals of the modules that define them."""
        found = list(self._seen.values())
        kinds = {type(each) for each in found if not is_machinery(each)}
        spaces = [getattr(sys.modules.get(kind.__module__), "__dict__", {}) for kind in kinds]
        spaces += [each.__globals__ for each in found if type(each) is FunctionType]
        for space in {id(each): each for each in spaces}.values():
            found += space.values()
        return found

    def _is_new(self, value: object) -> bool:
        if isinstance(value, torch.Tensor):
            self.tensors[id(value)] = value
        if isinstance(value, (*SCALARS, torch.Tensor, ModuleType)) or id(value) in self._seen:
            return False
        self._seen[id(value)] = value
        return not self._stops(value)

    def _note(self, value: Any) -> Iterable[object]:
        """Remembers how to restore `value`, and gives what it holds."""
        if isinstance(value, torch.Generator):
            self._undo.append(functools.partial(value.set_state, value.get_state()))
        if isinstance(value, dict):
            return self._note_entries(value)
        if isinstance(value, list | deque | set):
            self._undo.append(functools.partial(_refill, value, list(value)))
        if isinstance(value, list | deque | set | tuple):
            return list(value)
        if isinstance(value, CellType):
            with suppress(ValueError):  # not bound yet
                self._undo.append(_setter(value, "cell_contents", value.cell_contents))
                return [value.cell_contents]
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, FunctionType):
            return *(value.__closure__ or ()), vars(value), *_classes_named_by(value)
        if isinstance(value, type):  # Forge's own scripts keep their counters on their class
            held = [item for item in vars(value).items() if isinstance(item[1], int | float)]
            self._undo += [_setter(value, *item) for item in held if not item[0].startswith("_")]
            return ()
        if isinstance(value, torch.nn.Module):
            return *self._note_entries(vars(value), MODULE_FIELDS), *value.children()
        return [vars(value)] if hasattr(value, "__dict__") and not is_machinery(value) else ()

    def _note_entries(self, held: dict[Any, Any], left: Iterable[str] = ()) -> list[object]:
        noted = dict(held)

        def undo() -> None:
            for key in held.keys() - noted.keys():
                del held[key]
            held.update(noted)

        self._undo.append(undo)
        return [value for key, value in noted.items() if key not in left]


def _setter(owner: object, name: str, value: object) -> Callable[[], None]:
    def undo() -> None:
        if getattr(owner, name, None) is not value:
            setattr(owner, name, value)

    return undo


def _refill(held: Any, items: list[object]) -> None:
    if list(map(id, held)) != list(map(id, items)):
        held.clear()
        (held.update if isinstance(held, set) else held.extend)(items)


def _classes_named_by(function: FunctionType) -> list[type]:
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    return [one for one in named if isinstance(one, type) and one.__module__ == function.__module__]


def is_machinery(value: object) -> bool:
    """Whether it is a lock, logger, queue or progress bar, which other threads may be using."""
    package = str(type(value).__module__).partition(".")[0]
    shared = package in sys.stdlib_module_names or package in ("torch", "tqdm")
    return shared and not isinstance(value, SimpleNamespace)
