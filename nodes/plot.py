"""The Plot Sigmas node."""

from __future__ import annotations

import uuid
from pathlib import Path
from typing import Any

import folder_paths
import numpy as np
import torch
from torch import Tensor

from ..sigmas import plot_sigmas
from ..sigmas.text.plot import AXES
from . import inputs, status
from .resample import are_flow


class PlotSigmas:
    DESCRIPTION = "Draws one to three schedules on one picture."
    SEARCH_ALIASES = inputs.aliases("plot", "graph", "preview", "visualize")
    FUNCTION = "plot"
    OUTPUT_NODE = True
    RETURN_TYPES = ("IMAGE",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        another = inputs.link("SIGMAS", "Another schedule to compare.")
        return {
            "required": {
                "sigmas": inputs.link("SIGMAS", "Sigmas from any node."),
                "axis": inputs.choice(AXES, "lambda is log(signal / noise), where solvers work."),
            },
            "optional": {
                "sigmas_2": another,
                "sigmas_3": another,
                "model": inputs.link("MODEL", "Tells a flow model, whose lambda differs."),
                "labels": inputs.text("", "Names for the legend, separated by commas."),
            },
        }

    def plot(
        self, axis: str, model: Any = None, labels: str = "", **linked: Tensor | None
    ) -> dict[str, Any]:
        names = iter(labels.split(","))
        schedules = {}
        for socket in ("sigmas", "sigmas_2", "sigmas_3"):
            if (sigmas := linked.get(socket)) is not None:
                label = next(names, "").strip() or socket
                schedules[f"{label} ({socket})" if label in schedules else label] = sigmas
        picture = plot_sigmas(schedules, axis, are_flow(model, *schedules.values()))
        path = Path(folder_paths.get_temp_directory()) / f"sigmas_{uuid.uuid4().hex}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        picture.save(path)
        status.show(f"Drew {', '.join(schedules)}.")
        return {
            "ui": {"images": [{"filename": path.name, "subfolder": "", "type": "temp"}]},
            "result": (torch.from_numpy(np.array(picture))[None] / 255,),
        }
