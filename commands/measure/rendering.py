"""Renders every method on every case, skipping what an earlier run finished."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .client import Client, RenderError
from .errors import pixel_error
from .methods import YOURS, Method, shared_steps
from .renders import Render, Renders, Stage, side_by_side
from .rewrite import FRAMES, Case, rewritten
from .subject import Subject
from .workflow import Graph

OWN_CASE = Case(None, 0)
# In levels of 255: far more than a GPU's rounding moves an image, far less than another model.
_SAME_IMAGE = 8


@dataclass(frozen=True)
class Renderer:
    client: Client
    subject: Subject
    renders: Renders
    say: Callable[[str], None]

    def warm_up(self) -> dict[str, Stage]:
        """Runs the workflow as it is, untimed. That loads the models and shows its samplers."""
        graph = rewritten(self.subject, YOURS, OWN_CASE, {})
        pixels, stages = self._run(graph)
        if not any(stage.steps for stage in stages.values()):
            raise ValueError("The workflow's sampler takes no steps; is its denoise 0?")
        if kept := self.renders.find(graph):
            earlier = kept.pixels()
            if earlier.shape != pixels.shape or pixel_error(pixels, earlier) > _SAME_IMAGE:
                raise ValueError(
                    f"The workflow now gives another image than the one in {self.renders.folder}, "
                    "so a model or an input changed. Delete that folder, or pick another --output."
                )
        return stages

    def render_all(
        self, methods: Sequence[Method], cases: Sequence[Case], own: Mapping[str, Stage]
    ) -> tuple[dict[Method, list[Render]], dict[Method, str]]:
        """Each method's renders in the order of `cases`, and why any method could not run."""
        done: dict[Method, list[Render]] = {method: [] for method in methods}
        failures: dict[Method, str] = {}
        # Case by case, so that a prompt is encoded once, and a GPU's drift falls on all alike.
        jobs = [(case, method) for case in cases for method in methods]
        started, made = time.monotonic(), 0
        for number, (case, method) in enumerate(jobs, 1):
            if method in failures:
                continue
            place = f"[{number}/{len(jobs)}] {method.name}"
            try:
                graph = rewritten(self.subject, method, case, shared_steps(own, method.steps))
                if (render := self.renders.find(graph)) is None:
                    if method.kind == "calibrated" and case == cases[0]:
                        self.say(f"{place}: calibrating, unless that is stored")
                    render, made = self.renders.keep(graph, *self._run(graph)), made + 1
                    left = (time.monotonic() - started) / made * (len(jobs) - number)
                    cost = f"{render.passes:.4g} passes, {render.seconds:.1f} s"
                    self.say(f"{place}: {cost}; {math.ceil(left / 60)} min left")
                done[method].append(render)
            except ValueError as error:
                if method.kind in ("yours", "reference") or method.max_error:
                    raise
                failures[method] = str(error)
                del done[method]
                self.say(f"{place} is left out: {error}")
        if (kept := sum(map(len, done.values())) - made) > 0:
            self.say(f"Took {kept} finished renders from {self.renders.folder}.")
        return done, failures

    def _run(self, graph: Graph) -> tuple[np.ndarray, dict[str, Stage]]:
        outputs, reports = self.client.run(graph)
        # A sampler behind a switch that is off does not run.
        ran = [node_id for node_id in self.subject.samplers if node_id in outputs]
        if not ran or FRAMES not in outputs:
            raise RenderError("The workflow ended with no sampled image; is a switch off?")
        facts = {node_id: outputs[node_id]["measured"][0] for node_id in ran}
        for report in (each for each in reports if each["node"] in facts):
            facts[report["node"]] |= {"stated_error": report["error"], "source": report["source"]}
        try:
            stages = {node_id: Stage(**each) for node_id, each in facts.items()}
        except TypeError:
            raise RenderError(
                "That ComfyUI has another release of Optimized Sigmas than this command. "
                "Update both, and restart ComfyUI."
            ) from None
        return side_by_side([self.client.image(each) for each in outputs[FRAMES]["images"]]), stages
