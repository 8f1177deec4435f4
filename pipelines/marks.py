"""Marks a network's output, to see where a pipeline takes it."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map


class _Marked(Tensor):
    """torch gives this class to whatever is worked out from a tensor that has it."""


def marked(values: Any) -> Any:
    return _recast(values, Tensor, _Marked)


def unmarked(values: Any) -> Any:
    """Returns the very same `values` if nothing in them is marked."""
    return _recast(values, _Marked, Tensor)


def _recast(values: Any, old: Any, new: Any) -> Any:
    if not any(type(each) is old for each in tree_flatten(values)[0]):
        return values
    return tree_map(lambda each: each.as_subclass(new) if type(each) is old else each, values)
