"""Finds what can be varied in a workflow: its samplers and prompt, and the image they make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .workflow import EXPORT, Graph, in_order, is_link, links, named, upstream

SAMPLERS = ("KSampler", "KSamplerAdvanced", "SamplerCustom", "SamplerCustomAdvanced")
RUN = "OptimizedSigmasMeasureRun"

# A node's id, and the name of one of its inputs.
Place = tuple[str, str]

_TEXTS = ("text", "prompt", "text_g", "text_l", "clip_g", "clip_l", "t5xxl", "user_prompt")


@dataclass(frozen=True)
class Subject:
    """`graph` holds only what `image` needs, and `samplers` are in the order in which they run.

    A `scratch_cache` other than 0 numbers a temporary cache, which stands in for the server's.
    """

    graph: Graph
    samplers: tuple[str, ...]
    image: tuple[str, int]
    prompt_places: tuple[Place, ...]
    scratch_cache: int = 0

    @property
    def own_prompt(self) -> str:
        values = [self.graph[node]["inputs"][name] for node, name in self.prompt_places]
        return next((str(v) for v in values if not is_link(v)), "The workflow's own prompt")

    @property
    def model_files(self) -> list[str]:
        values = (value for node in self.graph.values() for value in node["inputs"].values())
        endings = (".safetensors", ".ckpt", ".gguf", ".sft", ".pt", ".pth")
        return list(dict.fromkeys(v for v in values if isinstance(v, str) and v.endswith(endings)))


def find_subject(
    graph: Graph,
    definitions: Mapping[str, Any],
    sampler_ids: Sequence[str] = (),
    prompt_inputs: Sequence[str] = (),
) -> Subject:
    """`definitions` is ComfyUI's /object_info. Raises ValueError with what the workflow lacks."""
    if RUN not in definitions:
        raise ValueError(
            "This ComfyUI lacks Optimized Sigmas, or has a release without `measure`. "
            "Install this one into custom_nodes, and restart ComfyUI."
        )
    graph = _what_runs(graph, definitions)
    samplers = _samplers(graph, sampler_ids)
    image = _image(graph, definitions, samplers)
    needed = upstream(graph, [image[0]])
    _check_installed(graph, definitions, needed)
    for node_id in graph:
        if node_id in needed and (fault := graph[node_id].get("fault")):
            raise ValueError(f"Cannot read {named(graph, [node_id])}: {fault}. {EXPORT}")
    if apart := [node_id for node_id in sampler_ids if node_id not in needed]:
        raise ValueError(f"{named(graph, apart)} makes another image; measure one at a time.")
    graph = {node_id: node for node_id, node in graph.items() if node_id in needed}
    samplers = [node_id for node_id in samplers if node_id in needed]
    places = [_place(graph, text) for text in prompt_inputs] or _prompt_places(graph, samplers)
    return Subject(graph, tuple(samplers), image, tuple(places))


def _check_installed(graph: Graph, definitions: Mapping[str, Any], node_ids: set[str]) -> None:
    if missing := [i for i in graph if i in node_ids and graph[i]["class_type"] not in definitions]:
        raise ValueError(
            f"This ComfyUI has no {named(graph, missing)}; install the pack of each. "
            f"If the editor does run this workflow: {EXPORT}"
        )


def _what_runs(graph: Graph, definitions: Mapping[str, Any]) -> Graph:
    """People switch a branch off by muting its Save Image alone."""
    known = {i: definitions.get(node["class_type"], {}) for i, node in graph.items()}
    running = upstream(graph, [i for i in graph if known[i].get("output_node", not known[i])])
    if not any("IMAGE" in known[i].get("output", ()) for i in running):
        return graph
    return {node_id: node for node_id, node in graph.items() if node_id in running}


def _samplers(graph: Graph, chosen: Sequence[str]) -> list[str]:
    found = [node_id for node_id in in_order(graph) if graph[node_id]["class_type"] in SAMPLERS]
    if not found:
        others = [i for i, node in graph.items() if _samples(node)]
        raise ValueError(
            f"The workflow has no sampler that can be varied: none of {', '.join(SAMPLERS)}."
            + (
                f" It samples with {named(graph, others)}; put one of those in its place."
                * any(others)
            )
        )
    if wrong := [node_id for node_id in chosen if node_id not in found]:
        raise ValueError(f"Node {wrong[0]} is not a sampler. There are: {named(graph, found)}.")
    return [node_id for node_id in found if node_id in chosen or not chosen]


def _samples(node: dict[str, Any]) -> bool:
    takes_latent = any("latent" in name or name == "samples" for name in node["inputs"])
    return "sampl" in node["class_type"].lower() and (takes_latent or "steps" in node["inputs"])


def _image(graph: Graph, definitions: Mapping[str, Any], samplers: list[str]) -> tuple[str, int]:
    """The first decoded image that the most samplers lead to. Upscalers after it do not run."""
    leading: dict[tuple[str, int], frozenset[str]] = {}
    for node_id in in_order(graph):
        outputs = definitions.get(graph[node_id]["class_type"], {}).get("output", [])
        if "IMAGE" in outputs and (before := upstream(graph, [node_id]).intersection(samplers)):
            leading[node_id, outputs.index("IMAGE")] = frozenset(before)
    if not leading:
        # What a missing node puts out is unknown, so one that follows a sampler may be the decoder.
        following = {i for i in graph if upstream(graph, [i]).intersection(samplers)}
        _check_installed(graph, definitions, following)
        raise ValueError(
            f"Nothing decodes the latent of {named(graph, samplers)} to an image; add VAE Decode."
        )
    image = max(leading, key=lambda each: len(leading[each]))
    if any(not before <= leading[image] for before in leading.values()):
        raise ValueError(
            f"The workflow makes separate images with {named(graph, samplers)}. "
            "Pick the samplers of one with --sampler-node."
        )
    return image


def _place(graph: Graph, text: str) -> Place:
    node_id, _, name = text.partition(".")
    if name not in graph.get(node_id, {}).get("inputs", {}):
        raise ValueError(
            f"--prompt-input {text} names no input that leads to the image. "
            "Give a node's id and an input, such as 6.text."
        )
    return node_id, name


def _prompt_places(graph: Graph, samplers: list[str]) -> list[Place]:
    """The text of the positive prompt. None if there are several, as with regional prompts."""
    places: list[Place] = []
    seen, waiting = set(), list(samplers)
    while waiting:
        if (node_id := waiting.pop()) in seen:
            continue
        seen.add(node_id)
        inputs = graph[node_id]["inputs"]
        texts = [name for name in _TEXTS if name in inputs and "clip" in inputs]
        places += [(node_id, name) for name in texts]
        waiting += [
            source
            for name, source in links(graph[node_id]).items()
            if not texts and (name in ("guider", "positive") or name.startswith("cond"))
        ]
    texts_by_node = {
        node_id: {str(graph[i]["inputs"][name]) for i, name in places if i == node_id}
        for node_id, _ in places
    }
    alike = all(texts == texts_by_node[places[0][0]] for texts in texts_by_node.values())
    return places if alike else []
