"""Imports the test ComfyUI into this process."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from unittest import mock

from tools.hosts import CURRENT, PLACEHOLDERS


@cache
def comfy() -> ModuleType:
    """The `comfy` package: that of the running server, or else the one in .hosts."""
    if "comfy" not in sys.modules:
        if not Path(CURRENT.path).exists():
            raise SystemExit("The test ComfyUI is missing. Run: python tools/run.py setup")
        # First on the path, so that `nodes` is ComfyUI's and not this checkout's.
        sys.path[:0] = [str(CURRENT.path), str(PLACEHOLDERS)]
        from comfy.cli_args import args

        args.cpu = True
    import comfy.model_base
    import comfy.model_patcher
    import comfy.patcher_extension
    import comfy.sample
    import comfy.samplers
    import comfy.supported_models_base

    return comfy


@cache
def nodes_with_pack() -> ModuleType:
    """ComfyUI's `nodes`, whose dropdowns hold our entries."""
    comfy()
    import_module("optimized_sigmas.nodes").register_dropdown_entries()
    return import_module("nodes")


@contextmanager
def empty_cache() -> Iterator[Path]:
    with TemporaryDirectory() as folder, mock.patch.dict(os.environ, OPTIMIZED_SIGMAS_CACHE=folder):
        yield Path(folder)
