"""The Speed Up section of txt2img and img2img, and its axes in the X/Y/Z plot."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import gradio as gr
from modules import scripts

from ...sigmas.hosting import DEFAULT_SPEED, LEARN, OFF, SPEEDS, SpeedUpOptions
from .. import host, infotext
from .sampler import say, speed_up_sampler

TITLE = "Speed Up"
_CHOICES = [*dict.fromkeys([OFF, *SPEEDS])]
_MOST_CALLS = 150


class SpeedUpSection(scripts.Script):
    """API calls depend on its title, and on the order of its controls."""

    def title(self) -> str:
        return TITLE

    def show(self, is_img2img: bool) -> object:
        return scripts.AlwaysVisible

    def ui(self, is_img2img: bool) -> list[Any]:
        with gr.Accordion(TITLE, open=False, elem_id=self.elem_id("section")):
            speed = gr.Radio(
                _CHOICES,
                value=OFF,
                label="Speed",
                info="gentle stays closest, and fast makes the fewest calls. learn gives the "
                "ordinary image, and later ones with these settings are then closer.",
                elem_id=self.elem_id("speed"),
            )
            calls = gr.Slider(
                minimum=0,
                maximum=_MOST_CALLS,
                step=1,
                value=0,
                label="Calls",
                info="Exactly this many model calls. 0 follows Speed.",
                elem_id=self.elem_id("calls"),
            )
        # An image that names neither was made without us. Pasting one starts no learning.
        self.infotext_fields = [
            (speed, lambda keys: keys.get(infotext.SPEED, OFF).replace(LEARN, OFF)),
            (calls, lambda keys: keys.get(infotext.CALLS, 0)),
        ]
        self.paste_field_names = [infotext.SPEED, infotext.CALLS]
        return [speed, calls]

    def process(self, p: Any, speed: str = OFF, *_: object) -> None:
        if speed != OFF and not hasattr(scripts.Script, "process_before_every_sampling"):
            say(p, "Unchanged, because it needs AUTOMATIC1111 1.10 or later.")

    def process_before_every_sampling(
        self, p: Any, speed: str = OFF, calls: int = 0, **_: object
    ) -> None:
        cell = getattr(host.users_job(p), "optimized_sigmas_cell", {})
        if cell.get("calls") and speed == OFF:
            speed = DEFAULT_SPEED
        speed, calls = cell.get("speed", speed), cell.get("calls", calls)
        if speed == OFF:
            return
        try:
            options = SpeedUpOptions(speed=speed, calls=calls or 0)
        except ValueError as error:
            say(p, f"Unchanged. {error}")
        else:
            infotext.record_options(p, options)
            speed_up_sampler(p, options)


def add_axes() -> None:
    """The host calls this once every script has been loaded."""
    for plot in {s.module for s in scripts.scripts_data if Path(s.path).name == "xyz_grid.py"}:
        speed, calls = (partial(_set_cell, name) for name in ("speed", "calls"))
        axes = [
            plot.AxisOption(f"[{TITLE}] Speed", str, speed, choices=lambda: _CHOICES),
            plot.AxisOption(f"[{TITLE}] Calls", int, calls),
        ]
        known = {axis.label for axis in plot.axis_options}
        plot.axis_options.extend(axis for axis in axes if axis.label not in known)


def _set_cell(name: str, p: Any, value: object, _: object) -> None:
    p.optimized_sigmas_cell = getattr(p, "optimized_sigmas_cell", {}) | {name: value}
