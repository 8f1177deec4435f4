"""Digests of tensors, from a grid of their values, with one transfer for each device and dtype."""

from __future__ import annotations

import hashlib
import threading
import weakref
import zlib
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Iterator, Sequence

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_WHOLE_TENSOR_VALUES = 4096
_SAMPLES_PER_AXIS = 6
_GLANCED_VALUES = 16
_REMEMBERED_LISTS = 16
_PLAIN = (Tensor, torch.nn.Parameter)

_remembered: OrderedDict[Hashable, tuple[list[weakref.ref[Tensor]], tuple[str, ...]]]
_remembered = OrderedDict()
_first_digests = WeakIdKeyDictionary()
_lock = threading.Lock()


def hash_of(*pieces: object) -> str:
    return hashlib.sha256(repr(pieces).encode()).hexdigest()


def tensor_digests(tensors: Sequence[Tensor]) -> tuple[str, ...]:
    """Returns one digest for each tensor, whatever its device, dtype and layout.

    The answer is reused for the same objects, after a glance at their values: weights that were
    made in inference mode have no version counter to show a change in place.
    """
    if not tensors:
        return ()
    signs = tuple(map(id, tensors)), _glance(tensors)
    with _lock:
        held, digests = _remembered.pop(signs, ([], ()))
        if not held or any(tensor() is None for tensor in held):  # or else the ids are reused
            held, digests = list(map(weakref.ref, tensors)), read_digests(tensors)
        _remembered[signs] = held, digests
        if len(_remembered) > _REMEMBERED_LISTS:
            _remembered.popitem(last=False)
    return digests


def digests_read_once(tensors: Sequence[Tensor]) -> tuple[str, ...]:
    """Returns the same digests, but reads a tensor's values only when it first meets the tensor.

    A memory-mapped checkpoint then stays on disk, and a change in place goes unseen.
    """
    with _lock:
        unread = [tensor for tensor in tensors if tensor not in _first_digests]
        for tensor, digest in zip(unread, read_digests(unread), strict=True):
            _first_digests[tensor] = digest
        return tuple(_first_digests[tensor] for tensor in tensors)


def read_digests(tensors: Sequence[Tensor]) -> tuple[str, ...]:
    parts = [part for tensor in tensors for part in _stored_parts(tensor)]
    values = _on_cpu([None if part.is_meta else _grid(part) for part in parts])
    digests = (
        hash_of(tuple(part.shape), *([] if read is None else [hashlib.sha256(read).hexdigest()]))
        for part, read in zip(parts, values, strict=True)
    )

    def joined(tensor: Tensor) -> str:
        inner = _quantised_parts(tensor)
        return next(digests) if inner is None else hash_of(*map(joined, inner))

    return tuple(map(joined, tensors))


def _quantised_parts(tensor: Tensor) -> list[Tensor] | None:
    if not hasattr(tensor, "__tensor_flatten__"):
        return None
    return [getattr(tensor, name) for name in tensor.__tensor_flatten__()[0]]


def _stored_parts(tensor: Tensor) -> Iterator[Tensor]:
    """Plain tensors. A quantised one gives what it stores, undecoded."""
    inner = _quantised_parts(tensor)
    if inner is None:
        with torch._C.DisableTorchFunctionSubclass():
            plain = tensor.detach().as_subclass(Tensor)
        yield plain
    for part in inner or ():
        yield from _stored_parts(part)


def _grid(tensor: Tensor) -> Tensor:
    if tensor.numel() > _WHOLE_TENSOR_VALUES:
        axes = sum(size > 1 for size in tensor.shape)
        per_axis = max(_SAMPLES_PER_AXIS, round(128 ** (1 / axes)))
        tensor = tensor[tuple(slice(None, None, -(-size // per_axis)) for size in tensor.shape)]
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).flatten()


def _joined_on_cpu(rows: list[Tensor]) -> Tensor:
    dtype = rows[0].dtype
    if rows[0].element_size() == 1:  # not every device can join float8
        return torch.cat([row.view(torch.uint8) for row in rows]).cpu().view(dtype)
    return torch.cat(rows).cpu()


def _on_cpu(rows: list[Tensor | None]) -> list[bytes | None]:
    """Each row's bytes in float32."""
    kinds: dict[object, dict[int, Tensor]] = defaultdict(dict)
    for index, row in enumerate(rows):
        if row is not None:
            kinds[row.device, row.dtype][index] = row
    found: list[bytes | None] = [None] * len(rows)
    for alike in kinds.values():
        values, start = _joined_on_cpu(list(alike.values())).float().numpy(), 0
        for index, row in alike.items():
            found[index] = values[start : (start := start + len(row))].tobytes()
    return found


def _bytes_of(row: Tensor) -> memoryview:
    packed = torch.empty(len(row), dtype=row.dtype, device="cpu").copy_(row)
    return packed.view(torch.uint8).numpy().data if len(row) else memoryview(b"")


@torch.no_grad()
def _glance(tensors: Sequence[Tensor]) -> Hashable:
    """Small tensors whole, and a few values spread over each large one."""
    kinds, edits = defaultdict(list), 0
    for tensor in tensors:
        for part in (tensor,) if type(tensor) in _PLAIN else _stored_parts(tensor):
            size = part.numel()
            if not part.is_inference():
                edits += part._version
            if size <= _WHOLE_TENSOR_VALUES:
                row = part.flatten()
            elif part.is_contiguous():
                row = part.as_strided((_GLANCED_VALUES,), (size // _GLANCED_VALUES + 1,))
            else:
                row = _grid(part)
            kinds[row.device, row.dtype].append(row)
    read = (rows for rows in kinds.values() if not rows[0].is_meta)
    return edits, *(zlib.crc32(_bytes_of(_joined_on_cpu(rows))) for rows in read)
