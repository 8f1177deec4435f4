"""The Stable Diffusion WebUI side. Not named `webui`, which is a module of the host."""

from __future__ import annotations

import importlib.util

from .search_path import hide_root


def start() -> None:
    """Safe to repeat: entries are replaced by name, and the host clears its callbacks."""
    from modules import script_callbacks

    hide_root()
    script_callbacks.on_before_ui(hide_root)
    if importlib.util.find_spec("modules.sd_schedulers") is None:
        print(
            "Optimized Sigmas is off: this WebUI has no Schedule type dropdown. "
            "Update to AUTOMATIC1111 1.9 or later, or to a current Forge."
        )
        return

    from . import dropdowns, infotext, settings

    settings.register()
    dropdowns.register()
    script_callbacks.on_cfg_denoiser(infotext.describe_pass)
