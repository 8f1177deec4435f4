"""Tries other values of one of the core's constants."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

from ..reports.tables import geometric_mean, ratios


def holders(name: str) -> list[Any]:
    """The core's modules that define the constant, or import it."""
    core = (
        module for key, module in sys.modules.items() if key.startswith("optimized_sigmas.sigmas.")
    )
    return [module for module in core if name in vars(module)]


def sweep(name: str, values: Iterable[Any], errors: Callable[[str], np.ndarray]) -> None:
    """`errors` takes the variant's name, which is empty for the present value."""
    present, before = getattr(holders(name)[0], name), errors("")
    for value in (value for value in values if value != present):
        with ExitStack() as stack:
            for module in holders(name):
                stack.enter_context(mock.patch.object(module, name, value))
            after = errors(f"{name} = {value}")
        found = ratios(geometric_mean(after / before))
        print(f"{name} = {value} in place of {present}: {found}", flush=True)
