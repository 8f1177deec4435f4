"""A patcher's network, and the LoRAs and merges that change its weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from types import FunctionType
from typing import Any

from torch import Tensor

from ...sigmas.store.digests import digests_read_once, hash_of, tensor_digests
from .. import host

Reader = Callable[[Sequence[Tensor]], tuple[str, ...]]

_PLAIN = {type(None), str, int, float, bool}


@dataclass(frozen=True)
class Network:
    """A network's weights without any LoRA, and its modules by id. `read` digests weights."""

    weights: dict[str, Tensor]
    modules: dict[int, Any]
    read: Reader

    @cached_property
    def digests(self) -> tuple[str, ...]:
        return self.read(list(self.weights.values()))

    @property
    def digest(self) -> str:
        return hash_of(sorted(map(str.__add__, self.weights, self.digests)))


def network_of(patcher: Any, is_read_once: bool = False) -> Network:
    """If it `is_read_once`, later runs do not look for weights that were changed in place."""
    weights, modules, seen = {}, {}, set()
    for path, module in patcher.model.named_modules():
        modules[id(module)] = module
        prefix = f"{path}." if path else ""
        for name, weight in module._parameters.items():
            if weight is not None and id(weight) not in seen:
                seen.add(id(weight))
                weights[prefix + name] = weight
    if any(map(is_compiled, patcher.object_patches.values())):
        weights = {name.replace("_orig_mod.", ""): weight for name, weight in weights.items()}
    # Clones share one network, which holds the LoRAs of whichever was loaded last.
    for name, backup in getattr(patcher, "hook_backup", {}).items():
        weights[name.replace("_orig_mod.", "")] = backup[0]
    for name, backup in patcher.backup.items():
        weights[name.replace("_orig_mod.", "")] = backup.weight
    return Network(weights, modules, digests_read_once if is_read_once else tensor_digests)


def prediction_of(patcher: Any) -> tuple[list[str], list[float]]:
    sampling = host.sampling_of(patcher)
    # The class is made on the fly, and its bases say what the network predicts.
    kind = [base.__name__ for base in type(sampling).__bases__]
    scales = [getattr(sampling, name, 1.0) for name in ("sigma_data", "noise_scale", "multiplier")]
    return kind, [float(scale) for scale in scales]


def is_compiled(value: object) -> bool:
    return "_orig_mod" in getattr(value, "_modules", ())


@dataclass(frozen=True)
class Change:
    """What one LoRA or merge does to one layer."""

    layer: str
    source: Hashable
    strength: float
    kept: float
    outline: tuple[object, ...]
    tensors: list[Tensor]


def _flatten(value: Any, outline: list[object], tensors: list[Tensor]) -> None:
    for item in value:
        if type(item) in _PLAIN:
            outline.append(item)
        elif isinstance(item, tuple | list):
            _flatten(item, outline, tensors)
        elif isinstance(item, Tensor):
            tensors.append(item)
        elif isinstance(item, dict):
            _flatten(item.items(), outline, tensors)
        else:
            outline.append(getattr(item, "__qualname__", type(item).__name__))
            held = item.weights if hasattr(item, "weights") else getattr(item, "__dict__", None)
            _flatten([held], outline, tensors)


def change(layer: str, source: Hashable, strength: float, kept: float, *payload: Any) -> Change:
    outline: list[object] = []
    tensors: list[Tensor] = []
    _flatten(payload, outline, tensors)
    return Change(layer, source, float(strength), float(kept), tuple(outline), tensors)


def changes_of(patcher: Any) -> list[Change]:
    """The layers of one LoRA file share a set of its keys. Others go by their turn in a layer."""
    entries = [(layer, entry) for layer, held in patcher.patches.items() for entry in held]
    files = [id(getattr(entry[1], "loaded_keys", None)) for _, entry in entries]
    layers_in, turns = Counter(files), Counter[str]()
    changes = []
    for file, (layer, (strength, payload, kept, *rest)) in zip(files, entries, strict=True):
        source: Hashable = file
        if file == id(None) or layers_in[file] == 1:
            turns[layer] += 1
            source = "turn", turns[layer]
        changes.append(change(layer, source, strength, kept, payload, rest))
    return changes


def captured(function: object) -> list[Any]:
    held = []
    for cell in (function.__closure__ or ()) if isinstance(function, FunctionType) else ():
        with suppress(ValueError):  # not bound yet
            held.append(cell.cell_contents)
    return held


def bypass_loras(patcher: Any) -> list[Change]:
    """Those of ComfyUI's own loader that are added to each layer's output, and are in no weight."""
    return [
        change(layer, id(injection), strength, 1, "bypass", adapter)
        for injection in getattr(patcher, "injections", {}).get("bypass_lora", ())
        for manager in captured(injection.inject)
        for layer, (adapter, strength) in getattr(manager, "adapters", {}).items()
    ]


@dataclass(frozen=True)
class Changes:
    all: list[Change]
    tensors: list[Tensor]
    digests: tuple[str, ...]

    @classmethod
    def read(cls, changes: Iterable[Change], read: Reader = tensor_digests) -> Changes:
        changes = list(changes)
        tensors = [tensor for one in changes for tensor in one.tensors]
        return cls(changes, tensors, read(tensors))

    def loras(self) -> list[tuple[str, float, float]]:
        """Each one's digest, its strength, and the share of the weights below it that it keeps."""
        groups: dict[tuple[Hashable, float, float], list[object]] = {}
        at = 0
        for one in self.all:
            digests = self.digests[at : (at := at + len(one.tensors))]
            if (one.strength, one.kept) != (0, 1):
                layers = groups.setdefault((one.source, one.strength, one.kept), [])
                layers.append(f"{one.layer}{one.outline}{''.join(digests)}")
        found = [(hash_of(sorted(map(str, v))), *key[1:]) for key, v in groups.items()]
        # Sums can be taken in any order, and merges cannot.
        return sorted(found) if all(kept == 1 for *_, kept in found) else found
