"""Rewrites a workflow for one method, prompt and seed."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...sigmas.hosting import DEFAULT_SPEED
from .methods import CACHES, SPEED_UP, Method
from .subject import RUN, Subject
from .workflow import Graph, is_link, named

FRAMES = "measure/frames"

_CACHE_SETTINGS = {"start_percent": 0.15, "end_percent": 0.95, "verbose": False}
_SETTINGS = (
    *("model", "sampler_name", "scheduler", "steps", "denoise"),
    *("start_at_step", "end_at_step", "return_with_leftover_noise"),
)


@dataclass(frozen=True)
class Case:
    """A prompt of None is the workflow's own, and the offset is added to its seeds."""

    prompt: str | None
    seed_offset: int


def rewritten(subject: Subject, method: Method, case: Case, steps: Mapping[str, int]) -> Graph:
    """Each sampler becomes a metered run with the same id. `steps` are by that id."""
    graph = copy.deepcopy(subject.graph)
    if case.prompt is not None:
        for node_id, name in subject.prompt_places:
            graph[node_id]["inputs"][name] = case.prompt
    # The workflow's own step cache is part of its settings, and must not touch the long run. Its
    # own Speed Up is not: the render without it is what Speed Up is judged against.
    _bypass(graph, (SPEED_UP,) if method.kind == "yours" else (SPEED_UP, *CACHES))
    for node_id in subject.samplers:
        inputs = _as_custom(graph, node_id) | {"seed_offset": case.seed_offset}
        if subject.scratch_cache:
            inputs["scratch_cache"] = subject.scratch_cache
        if method.sampler:
            inputs["other_sampler"] = method.sampler
        if method.scheduler:
            inputs |= {"other_scheduler": method.scheduler, "other_steps": steps.get(node_id, 1)}
        graph[node_id] = {"class_type": RUN, "inputs": inputs}
        if method.cache:
            settings = {"reuse_threshold": method.threshold, **_CACHE_SETTINGS}
            inputs["guider"] = _patched(graph, node_id, method.cache, settings)
        if method.speed:
            inputs["guider"] = _patched(graph, node_id, SPEED_UP, {"speed": method.speed})
        if method.max_error:
            limited = {"speed": DEFAULT_SPEED, "max_error": method.max_error}
            inputs["guider"] = _patched(graph, node_id, SPEED_UP, limited)
    _add(graph, FRAMES, "OptimizedSigmasMeasureFrames", images=list(subject.image))
    return graph


def _add(graph: Graph, node_id: str, kind: str, /, **inputs: Any) -> list[Any]:
    graph[node_id] = {"class_type": kind, "inputs": inputs}
    return [node_id, 0]


def _as_custom(graph: Graph, node_id: str) -> dict[str, Any]:
    """Any sampler's inputs as those of SamplerCustomAdvanced. Linked inputs stay linked."""
    given = graph[node_id]["inputs"]

    def those(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    inputs = those("noise", "guider", "sampler", "sigmas", "latent_image", "add_noise")
    if graph[node_id]["class_type"] != "SamplerCustomAdvanced":
        seed = given.get("seed", given.get("noise_seed"))
        inputs["noise"] = _add(graph, f"{node_id}/noise", "RandomNoise", noise_seed=seed)
        prompted = those("model", "positive", "negative", "cfg")
        inputs["guider"] = _add(graph, f"{node_id}/guider", "CFGGuider", **prompted)
    if graph[node_id]["class_type"].startswith("KSampler"):
        settings = f"{node_id}/settings"
        _add(graph, settings, "OptimizedSigmasMeasureSettings", **those(*_SETTINGS))
        inputs |= {"sampler": [settings, 0], "sigmas": [settings, 1]}
    return inputs


def _patched(graph: Graph, node_id: str, kind: str, settings: Mapping[str, Any]) -> list[Any]:
    """A copy of this run's guider, with a node of this kind on its model."""
    guider_id, slot = graph[node_id]["inputs"]["guider"]
    guider = graph[guider_id]
    if "model" not in guider["inputs"]:
        raise ValueError(f"{named(graph, [guider_id])} takes no model that {kind} could patch.")
    model = _add(graph, f"{node_id}/cache", kind, model=guider["inputs"]["model"], **settings)
    _add(graph, f"{node_id}/cached", guider["class_type"], **guider["inputs"] | {"model": model})
    return [f"{node_id}/cached", slot]


def _bypass(graph: Graph, kinds: tuple[str, ...]) -> None:
    for node in graph.values():
        for name, value in node["inputs"].items():
            while is_link(value) and graph[value[0]]["class_type"] in kinds:
                value = node["inputs"][name] = graph[value[0]]["inputs"].get("model")
