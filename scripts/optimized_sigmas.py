"""The WebUI runs this file at start-up, and again at each Reload UI."""

import importlib
import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path

# Not `optimized_sigmas`, which another extension may import from an installed copy.
PACKAGE = "optimized_sigmas_extension"

if PACKAGE not in sys.modules:
    # The root's __init__.py is ComfyUI's entry point, and Forge Neo has a `comfy` of its own.
    spec = importlib.machinery.ModuleSpec(PACKAGE, None, is_package=True)
    # The separator makes this another entry than the one that search_path.py closes.
    spec.submodule_search_locations = [f"{Path(__file__).resolve().parents[1]}{os.sep}"]
    sys.modules[PACKAGE] = importlib.util.module_from_spec(spec)

# The host looks for script classes among this file's names.
globals().update(
    {kind.__name__: kind for kind in importlib.import_module(f"{PACKAGE}.sd_webui").start()}
)
