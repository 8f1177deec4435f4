"""The example workflows, and a small model to put in place of their large ones."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from tools.hosts import ROOT

from .editor import Editor

FOLDER = ROOT / "example_workflows"
NAMES = sorted(path.stem for path in FOLDER.glob("*.json"))

TITLE_HEIGHT = 30
# Room for what Speed Up's panel says of one sampler.
PANEL_HEIGHT = 90

# Each link's two nodes, and the points at which it leaves and arrives.
LINK_ENDS = """[...app.canvas.graph.links.values()]
.filter(link => link.origin_id > 0 && link.target_id > 0).map(link => [
    Number(link.origin_id),
    Number(link.target_id),
    [...app.canvas.graph.getNodeById(link.origin_id).getOutputPos(link.origin_slot)],
    [...app.canvas.graph.getNodeById(link.target_id).getInputPos(link.target_slot)],
])"""

_SWAP = """(name) => {
    const graph = app.graph.nodes.find(node => node.subgraph)?.subgraph ?? app.graph
    const add = (kind) => graph.add(LiteGraph.createNode(kind))
    const small = add("SmallCheckpoint"), empty = add("EmptyLatentImage")
    small.widgets[0].value = name
    for (const node of [...graph.nodes]) {
        if (node.title == "Negative prompt") node.widgets[0].value = ""
        if (node.type == "ModelSamplingAuraFlow") { // the small model counts its time to 1,000
            const shift = add("ModelSamplingSD3"), [target] = node.getOutputNodes(0)
            node.getInputNode(0).connect(0, shift, 0)
            shift.connect(0, target, "model")
            graph.remove(node)
        }
        if (node == empty || !/Loader|^Empty.*Latent/.test(node.type)) continue
        for (const output of node.outputs) {
            const standIn = output.type == "LATENT" ? empty : small
            for (const link of (output.links ?? []).map(id => graph.getLink(id))) {
                standIn.connect(output.type, graph.getNodeById(link.target_id), link.target_slot)
            }
        }
        graph.remove(node)
    }
}"""


def read_example(name: str) -> dict[str, Any]:
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def graphs_of(workflow: dict[str, Any]) -> list[dict[str, Any]]:
    return [workflow, *(workflow.get("definitions") or {}).get("subgraphs", [])]


def nodes_of(workflow: dict[str, Any]) -> dict[str, Any]:
    """Returns the nodes by the ids that a job gives them, with each subgraph's in its place."""
    graphs = {graph["id"]: graph for graph in graphs_of(workflow)}
    found = {}
    for node in workflow["nodes"]:
        if node["type"] in graphs:
            found |= {f"{node['id']}:{each['id']}": each for each in graphs[node["type"]]["nodes"]}
        else:
            found[str(node["id"])] = node
    return found


def corners_of(nodes: list[dict[str, Any]]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Returns the area that each node covers, with its title and its panel."""
    return {
        int(each["id"]): (
            np.subtract(each["pos"], (0, TITLE_HEIGHT)),
            np.sum([each["pos"], each["size"], (0, PANEL_HEIGHT * ("SpeedUp" in each["type"]))], 0),
        )
        for each in nodes
    }


def link_curve(start: Any, end: Any) -> np.ndarray:
    """Points on the spline that the editor draws."""
    start, end, t = np.array(start), np.array(end), np.linspace(0, 1, 60)[:, None]
    reach = np.array([np.linalg.norm(end - start) / 4, 0])
    points = start, start + reach, end - reach, end
    return sum(
        count * t**power * (1 - t) ** (3 - power) * point
        for power, (count, point) in enumerate(zip((1, 3, 3, 1), points, strict=True))
    )


def use_small_model(editor: Editor, name: str) -> None:
    """Replaces the open workflow's loaders and empty latent. The rest runs as it is."""
    editor.page.evaluate(_SWAP, name)
