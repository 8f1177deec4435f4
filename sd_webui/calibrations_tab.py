"""The Calibrations tab: lists calibrations and speed-ups, and removes one or has it done again.

Names come from files, so they go only into controls that show plain text.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import gradio as gr
from modules import shared

from ..sigmas import Cache
from ..sigmas.hosting import counted
from ..sigmas.store.catalogue import KINDS, Entry, list_stored, redo_stored, remove_stored
from . import settings

_HEADERS = ["Model", "Steps", "CFG", "Date", "Gain", "Notes", "Id"]
_REDONE = "The next image of its setting with Calibrated, or with the Speed learn, will replace"
# By a latent's channels: SD and SDXL; SD3, Flux and their kin; FLUX.2.
_PIXELS_PER_CELL = {4: 8, 16: 8, 128: 16}
# The table's rows, the dropdown's new choices, and a line of status.
View = tuple[list[list[object]], Any, str]


def tabs() -> list[tuple[Any, str, str]]:
    with gr.Blocks(analytics_enabled=False) as tab:
        status = gr.Textbox(show_label=False, interactive=False, elem_id=_id("status"))
        table = gr.Dataframe(
            headers=_HEADERS, datatype="str", interactive=False, wrap=True, elem_id=_id("table")
        )
        chosen = gr.Dropdown([], label="Calibration or speed-up", elem_id=_id("chosen"))
        with gr.Row():
            refresh = gr.Button("Refresh", elem_id=_id("refresh"))
            redo = gr.Button("Learn again", elem_id=_id("redo"))
            remove = gr.Button("Remove", variant="stop", elem_id=_id("remove"))
        for control in (status, chosen):
            control.do_not_save_to_config = True
        view = [table, chosen, status]
        tab.load(show, outputs=view)
        refresh.click(show, outputs=view)
        redo.click(partial(_change, redo_stored, _REDONE), [chosen], view)
        remove.click(partial(_change, remove_stored, "Removed"), [chosen], view)
    render = tab.render

    def render_and_follow() -> None:
        """The host calls this within the tab that it has made for us."""
        render()
        gr.context.Context.block.select(show, outputs=view)

    tab.render = render_and_follow
    return [(tab, "Calibrations", _id("calibrations"))]


def show(status: str = "") -> View:
    entries = list_stored(settings.cache())[::-1]
    rows = [[e.model, e.steps, e.guidance, e.date, e.gain, _notes(e), e.id] for e in entries]
    choices = gr.update(choices=[f"{entry} ({entry.id})" for entry in entries], value=None)
    counts = (counted(sum(entry.kind == kind for entry in entries), kind) for kind in KINDS)
    summary = f"{' and '.join(counts)}. The sampler Calibrated and Speed Up make and use them."
    # With no row, Gradio drops a column and pushes the buttons off the screen.
    return rows or [[""] * len(_HEADERS)], choices, status or summary


def _notes(entry: Entry) -> str:
    """Gives the size as the WebUI's sliders do, where the latent's kind is known."""

    def in_pixels(shape: re.Match[str]) -> str:
        channels, *_, height, width = map(int, shape[0].split("×"))
        scale = _PIXELS_PER_CELL.get(channels)
        return f"{width * scale}×{height * scale}" if scale else shape[0]

    return re.sub(r"\b(?<!×)\d+(×1)?×\d+×\d+\b(?!×)", in_pixels, entry.notes)


def _change(action: Callable[[Cache, str], Entry], done: str, choice: str | None) -> View:
    if shared.cmd_opts.freeze_settings:
        return show("Nothing was changed: this WebUI was started with --freeze-settings.")
    if not choice:
        return show("Choose one in the dropdown first.")
    try:
        return show(f"{done}: {action(settings.cache(), choice.rpartition('(')[2][:-1])}.")
    except (ValueError, OSError) as error:
        return show(f"Nothing was changed: {error}")


def _id(name: str) -> str:
    return f"optimized_sigmas_{name}"
