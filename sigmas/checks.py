"""Argument checks whose errors say what was given and what is needed."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real

import numpy as np
import torch
from numpy.typing import NDArray

MAX_STEPS = 10_000
MAX_ORDER = 3

Floats = NDArray[np.float64]
Numbers = torch.Tensor | np.ndarray | Sequence[float]
Order = int | Sequence[int]


def check_integer(name: str, value: object, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} is {value!r}; use a whole number from {lowest} to {highest:,}.")
    if not lowest <= int(value) <= highest:
        raise ValueError(f"{name} is {value}; use a whole number from {lowest} to {highest:,}.")
    return int(value)


def check_steps(steps: object) -> int:
    return check_integer("steps", steps, 1, MAX_STEPS)


def check_number(name: str, value: object, lowest: float, highest: float) -> float:
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    number = math.nan if isinstance(value, bool) or not isinstance(value, Real) else float(value)
    if not lowest <= number <= highest:
        raise ValueError(f"{name} is {value!r}; use a number from {lowest:g} to {highest:g}.")
    return number


def sigma_ceiling(flow: bool) -> float:
    return 1.0 if flow else 1e6


def check_sigma(name: str, value: object, flow: bool) -> float:
    return check_number(name, value, 1e-8, sigma_ceiling(flow))


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}; use one of: {', '.join(choices)}.")
    return value


def check_order(order: object, steps: int | None = None) -> int | tuple[int, ...]:
    """Accepts the highest order, or one order for each of `steps` steps."""
    if isinstance(order, str) or not isinstance(order, Sequence | np.ndarray):
        return check_integer("order", order, 1, MAX_ORDER)
    if steps is not None and len(order) != steps:
        raise ValueError(
            f"The order list has {len(order)} entries for {steps} steps; "
            "give one order for each step, or a single number."
        )
    return tuple(check_integer("order", each, 1, MAX_ORDER) for each in order)


def check_sigmas(name: str, values: Numbers, *, flow: bool = False) -> Floats:
    """Returns a flat float64 copy on the CPU, with every value finite and not negative."""
    if isinstance(values, torch.Tensor):
        values = values.tolist()
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a flat list of numbers: {error}") from error
    if array.ndim != 1:
        raise ValueError(f"{name} must be a flat list of numbers, not of shape {array.shape}.")
    bad = np.flatnonzero(~((array >= 0) & (array <= np.finfo(np.float32).max)))
    if bad.size:
        raise ValueError(
            f"Value {bad[0] + 1} of {name} is {array[bad[0]]}; "
            "sigmas must be finite and not negative."
        )
    if flow and array.size and array.max() > 1 + 1e-6:
        raise ValueError(
            f"The highest value of {name} is {array.max():g}, but a flow model's sigmas are at "
            "most 1. Use sigmas that were made for this model."
        )
    return np.minimum(array, 1.0) if flow else array


def is_out_of_memory(error: BaseException) -> bool:
    typed = isinstance(error, MemoryError | torch.cuda.OutOfMemoryError)
    return typed or "out of memory" in str(error).lower() or "allocate memory" in str(error)


def one_line(text: object, most: int = 80) -> str:
    """Makes a stranger's text safe to print: it has no line break and no lone surrogate."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text)[:most])
