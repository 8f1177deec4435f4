"""The Stable Diffusion WebUI side. It is not named `webui`, which is a module of the host."""

from __future__ import annotations

import importlib.util

from .search_path import hide_root


def start() -> list[type]:
    """Returns our script classes. It is safe to repeat, as entries are replaced by name."""
    from modules import script_callbacks

    hide_root()
    script_callbacks.on_before_ui(hide_root)
    if importlib.util.find_spec("modules.sd_schedulers") is None:
        print(
            "Optimized Sigmas is off: this WebUI has no Schedule type dropdown. "
            "Update to AUTOMATIC1111 1.9 or later, or to a current Forge."
        )
        return []

    from . import calibrations_tab, dropdowns, full_plans, image_plans, infotext, script, settings
    from .speed_up import plot, section

    settings.register()
    dropdowns.register()
    full_plans.register()
    script_callbacks.on_cfg_denoiser(infotext.describe_pass)
    script_callbacks.on_infotext_pasted(image_plans.mark_prompts)
    script_callbacks.on_ui_tabs(calibrations_tab.tabs)
    script_callbacks.on_before_ui(plot.extend)
    return [script.JobHooks, section.SpeedUpSection]
