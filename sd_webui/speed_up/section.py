"""The Speed Up section of txt2img and img2img."""

from __future__ import annotations

from typing import Any

import gradio as gr
from modules import scripts

from ...sigmas.hosting import DEFAULT_SPEED, LEARN, OFF, SPEEDS, SpeedUpOptions
from .. import host, infotext
from .report import say
from .sampler import speed_up_sampler

TITLE = "Speed Up"
CHOICES = [*dict.fromkeys([OFF, *SPEEDS])]
_MOST_CALLS = 150
# These read the controls from an infotext. An image that names none was made without us, and
# pasting one starts no learning.
_READERS = [
    lambda keys: keys.get(infotext.SPEED, OFF).replace(LEARN, OFF),
    lambda keys: keys.get(infotext.CALLS, 0),
    lambda keys: keys.get(infotext.MAX_ERROR, 0.0),
]


class SpeedUpSection(scripts.Script):
    """API calls depend on its title, and on the order of its controls."""

    def title(self) -> str:
        return TITLE

    def show(self, is_img2img: bool) -> object:
        return scripts.AlwaysVisible

    def ui(self, is_img2img: bool) -> list[Any]:
        with gr.Accordion(TITLE, open=False, elem_id=self.elem_id("section")) as section:
            speed = gr.Radio(
                CHOICES,
                value=OFF,
                label="Speed",
                info="gentle stays closest, and fast makes the fewest calls. learn gives the "
                "ordinary image, and later ones with these settings may be closer.",
                elem_id=self.elem_id("speed"),
            )
            calls = gr.Slider(
                minimum=0,
                maximum=_MOST_CALLS,
                step=1,
                value=0,
                label="Calls",
                info="Exactly this many model calls. 0 follows Max error, or else Speed.",
                elem_id=self.elem_id("calls"),
            )
            max_error = gr.Slider(
                minimum=0,
                maximum=0.5,
                step=0.005,
                value=0.0,
                label="Max error",
                info="The fewest calls that land this close to the ordinary image, such as 0.05 "
                'for "5% off". 0 follows Speed.',
                elem_id=self.elem_id("max_error"),
            )
        controls = [speed, calls, max_error]
        # The page loads with the user's saved defaults, which no change announces.
        for event in (gr.context.Context.root_block.load, *(each.change for each in controls)):
            event(_header, controls, [section], queue=False, show_progress=False)
        self.infotext_fields = list(zip(controls, _READERS, strict=True))
        # The gallery's Send to buttons copy the fields whose name, or reader, is in this list.
        self.paste_field_names = _READERS
        return controls

    def process(self, p: Any, speed: str = OFF, *_: object) -> None:
        if speed != OFF and not hasattr(scripts.Script, "process_before_every_sampling"):
            say(p, "Unchanged, because it needs AUTOMATIC1111 1.10 or later.")

    def process_before_every_sampling(
        self, p: Any, speed: str = OFF, calls: int = 0, max_error: float = 0.0, **_: object
    ) -> None:
        cell = getattr(host.users_job(p), "optimized_sigmas_cell", {})
        if any(cell.values()) and speed in (OFF, LEARN):
            speed = DEFAULT_SPEED
        chosen: dict[str, Any] = {"speed": speed, "calls": calls or 0, "max_error": max_error or 0}
        chosen |= cell
        if chosen["speed"] == OFF:
            return
        try:
            options = SpeedUpOptions(**chosen)
        except ValueError as error:
            say(p, f"Unchanged. {error}")
        else:
            infotext.record_options(p, options)
            speed_up_sampler(p, options)


def _header(speed: str, calls: float | None, max_error: float | None) -> Any:
    """Names the control that acts, so that a closed section does not look off."""
    if speed == OFF:
        return gr.update(label=TITLE)
    if speed != LEARN and calls:
        return gr.update(label=f"{TITLE}: {calls:g} calls")
    if speed != LEARN and max_error:
        return gr.update(label=f"{TITLE}: max error {max_error:g}")
    return gr.update(label=f"{TITLE}: {speed}")
