"""Our hooks into each job."""

from __future__ import annotations

from typing import Any

from modules import scripts

from . import full_plans, infotext


class JobHooks(scripts.Script):
    """This script has no controls, and runs in every job."""

    create_group = False

    def title(self) -> str:
        return "Optimized Sigmas"

    def show(self, is_img2img: bool) -> object:
        return scripts.AlwaysVisible

    def before_process(self, p: Any, *args: object) -> None:
        infotext.remember_schedule_type(p)

    def process_batch(self, p: Any, *args: object, **named: object) -> None:
        infotext.forget_last_batch(p)

    def postprocess(self, p: Any, processed: Any, *args: object) -> None:
        """The API, and a gallery of unsaved images, write an image's `info` as its chunks."""
        for image in processed.images:
            full_plans.add_chunk(getattr(image, "info", {}))
