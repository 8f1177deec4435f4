"""The example workflows, and a small model to put in place of their large ones."""

from __future__ import annotations

import json
from typing import Any

from tools.hosts import ROOT

from .editor import Editor

FOLDER = ROOT / "example_workflows"
NAMES = sorted(path.stem for path in FOLDER.glob("*.json"))

_SWAP = """(name) => {
    const graph = app.graph
    const small = graph.add(LiteGraph.createNode("BenchmarkModel"))
    const set = (node, widget, value) => node.widgets.find(w => w.name == widget).value = value
    set(small, "name", name)
    small.pos = [-400, 80]
    for (const node of [...graph.nodes]) {
        if (node.type == "ImageScaleToTotalPixels") {
            set(node, "megapixels", 0.01)
            set(node, "resolution_steps", 32)
        }
        // Flux's sampling gives timesteps up to 1, and the small models take them up to 1,000.
        // The sigmas still come from Flux's.
        if (node.type == "BasicGuider") small.connect("model", node, "model")
        if (!/Loader|^CLIPTextEncode$|^Empty.*Latent/.test(node.type)) continue
        const prompt = node.title.startsWith("Negative") ? "negative" : "positive"
        for (const output of node.outputs.filter(output => output.type != "CLIP")) {
            const standIn = output.type == "CONDITIONING" ? prompt : output.type.toLowerCase()
            for (const link of (output.links ?? []).map(id => graph.getLink(id))) {
                small.connect(standIn, graph.getNodeById(link.target_id), link.target_slot)
            }
        }
        graph.remove(node)
    }
}"""


def read_example(name: str) -> dict[str, Any]:
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def use_small_model(editor: Editor, name: str) -> None:
    """Replaces the open workflow's loaders, prompts and empty latent. The rest runs as it is."""
    editor.page.evaluate(_SWAP, name)
