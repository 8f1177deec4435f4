"""Optimized Sigmas. ComfyUI starts here; scripts import `optimized_sigmas.sigmas`."""

import sys

if "comfy" in sys.modules:
    from .nodes import NODE_CLASS_MAPPINGS, NODE_DISPLAY_NAME_MAPPINGS, register_dropdown_entries
    from .nodes.executor import follow_jobs

    WEB_DIRECTORY = "web"
    __all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS", "WEB_DIRECTORY"]
    register_dropdown_entries()
    follow_jobs()
