"""Optimized Sigmas. ComfyUI starts here; scripts import `optimized_sigmas.sigmas`."""

import sys

if "comfy" in sys.modules:
    from .nodes import NODE_CLASS_MAPPINGS, NODE_DISPLAY_NAME_MAPPINGS, register_dropdown_entries
    from .nodes.image_plans import carry_plans

    WEB_DIRECTORY = "web"
    __all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS", "WEB_DIRECTORY"]
    register_dropdown_entries()
    carry_plans()
