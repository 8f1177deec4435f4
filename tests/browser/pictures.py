"""Remakes the manual's node pictures and the examples' thumbnails, from a real ComfyUI.

.venv/bin/python -m tests.browser.pictures
"""

from __future__ import annotations

import io
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw, ImageFont

from tools import checkpoint
from tools.comfy.playground import with_small_model
from tools.comfy.server import Workflow, node
from tools.hosts import ROOT

from .editor import NO_CHROMIUM, Editor, find_chromium, open_editor
from .examples import FOLDER, NAMES, TITLE_HEIGHT, nodes_of, read_example

# The x, y, width and height of each node that shows. A height grows to what the node needs.
Layout = Mapping[str, tuple[int, int, int, int]]

SPEED_UP = "OptimizedSigmasSpeedUp"
DENSITY = 1.5
MARGIN = 30
THUMBNAIL_SIZE, THUMBNAIL_BAND = 400, 70
# Where on the screen a picture is taken, clear of the editor's toolbars.
CORNER = {"x": 62, "y": 100}
# The bar that says which subgraph is open lies this far above that.
BREADCRUMB_HEIGHT = 58
HIDDEN = ".p-toast, [data-testid=error-overlay], [data-testid=queue-progress-overlay]"
# Arranging a picture removes links, which would dim the lines of the run that it shows.
STYLE = f"{HIDDEN} {{ display: none }} .stale {{ opacity: 1 !important }}"

_ARRANGE = """(layout) => {
    for (const node of app.canvas.graph.nodes) {
        const [x, y, width, height] = layout[node.id] ?? [-1000, 0, 300, 0]
        if (x != 0) node.inputs.forEach((_, slot) => {
            if (x < 0 || !(node.getInputNode(slot)?.id in layout)) node.disconnectInput(slot)
        })
        if (x < 0) node.outputs.forEach((_, slot) => {
            if (!node.getOutputNodes(slot)?.some(to => to.id in layout)) node.disconnectOutput(slot)
        })
        node.pos = [x, y]
        node.setSize([width, Math.max(height, node.computeSize()[1])])
    }
    return app.canvas.graph.nodes.filter(node => node.id in layout).map(n => n.pos[1] + n.size[1])
}"""
# The public checkpoint reads no prompt, so guidance would only double the wait.
_FIX_SEED_AND_CFG = """app.graph.nodes.flatMap(node => node.widgets ?? []).forEach(widget => {
    widget.value = { control_after_generate: "fixed", cfg: 1 }[widget.name] ?? widget.value
})"""
_LOOK_AT = """([x, y]) => {
    app.canvas.ds.scale = 1
    const canvas = app.canvas.canvas.getBoundingClientRect()
    app.canvas.ds.offset = [x - canvas.x, y - canvas.y]
    app.canvas.draw(true, true)
}"""

MODEL, POSITIVE, NEGATIVE, LATENT, VAE = (["1", slot] for slot in range(5))
PROMPTED = {"model": MODEL, "positive": POSITIVE, "negative": NEGATIVE}
SOURCES = {
    "1": node("BenchmarkModel", name="cifar-eps", label=7, batch=1),
    "2": node("CFGGuider", **PROMPTED, cfg=3.0),
}

NODE_PICTURES: dict[str, tuple[Workflow, Layout]] = {
    "node-calibrate": (
        {
            "5": node("OptimizedSigmasCalibrate", guider=["2", 0], latent=LATENT, steps=8),
            "6": node("PreviewAny", source=["5", 2]),
        },
        {"5": (0, 0, 290, 0), "6": (350, 0, 640, 240)},
    ),
}


def photograph(
    editor: Editor, x: float, y: float, width: float, height: float, above: float = 0
) -> Image.Image:
    """This part of the graph, at its natural size, and as much of the screen `above` it."""
    editor.page.evaluate(_LOOK_AT, [CORNER["x"] - x, CORNER["y"] - y])
    # Text boxes and previews follow the canvas a frame later.
    editor.page.wait_for_timeout(1500)
    clip = {"x": CORNER["x"], "y": CORNER["y"] - above, "width": width, "height": height + above}
    shot = editor.page.screenshot(clip=clip, style=STYLE)
    return Image.open(io.BytesIO(shot)).convert("RGB")


def node_picture(editor: Editor, nodes: Workflow, layout: Layout) -> Image.Image:
    editor.build(SOURCES | nodes)
    editor.run()
    return arranged(editor, layout)


def arranged(editor: Editor, layout: Layout, above: float = 0) -> Image.Image:
    """Shows these nodes of the open graph. Only the first column keeps its links to others."""
    # The panels follow a run a moment later.
    editor.page.wait_for_timeout(1500)
    bottom = max(editor.page.evaluate(_ARRANGE, layout))
    right = max(x + width for x, _, width, _ in layout.values())
    top = -TITLE_HEIGHT - MARGIN
    return photograph(editor, -MARGIN, top, right + 2 * MARGIN, bottom + MARGIN - top, above)


def open_example(editor: Editor, words: str) -> dict[str, Any]:
    """Opens an example on the public checkpoint, and returns its node ids by type."""
    workflow = with_small_model(read_example(next(name for name in NAMES if words in name)))
    nodes = {each["type"]: each for each in workflow["nodes"]}
    nodes["SmallCheckpoint"]["widgets_values"] = [checkpoint.NAME]
    editor.load(workflow)
    editor.page.evaluate(_FIX_SEED_AND_CFG)
    return {kind: str(each["id"]) for kind, each in nodes.items()}


def graph_pictures(editor: Editor) -> dict[str, Image.Image]:
    """The figures in the panels are those of real runs."""
    ids = open_example(editor, "1 Speed Up")
    editor.run()
    layout = {ids[SPEED_UP]: (0, 0, 300, 0), ids["KSampler"]: (360, 0, 270, 0)}
    pictures = {"graph-speed-up": arranged(editor, layout)}

    editor.load(read_example(next(name for name in NAMES if "paper" in name)))
    layout = {"9": (0, 0, 290, 0), "5": (0, 180, 290, 0), "6": (360, 0, 270, 0)}
    pictures["graph-paper"] = arranged(editor, layout)

    editor.load(read_example(next(name for name in NAMES if "subgraph" in name)))
    editor.enter(13)
    layout = {"11": (0, 0, 240, 0), "5": (300, 0, 300, 0), "6": (660, 0, 270, 0)}
    pictures["graph-subgraph"] = arranged(editor, layout, BREADCRUMB_HEIGHT)

    ids = open_example(editor, "Compare")
    (pictures["node-compare"],) = editor.server.images(editor.run()[ids["PreviewImage"]])
    return pictures


def thumbnail(editor: Editor, name: str) -> Image.Image:
    """The part of the example that holds our node or KSampler, above the example's title."""
    workflow = read_example(name)
    editor.load(workflow)
    kinds = ("OptimizedSigmas", "KSampler")
    node_id, ours = max(
        (item for item in nodes_of(workflow).items() if item[1]["type"].startswith(kinds)),
        key=lambda item: (item[1]["type"].startswith("OptimizedSigmas"), item[1]["size"][1]),
    )
    if ":" in node_id:
        editor.enter(node_id.partition(":")[0])
    (x, y), (width, _) = ours["pos"], ours["size"]
    side = max(width + 2 * MARGIN, 480)
    height = side * (1 - THUMBNAIL_BAND / THUMBNAIL_SIZE)
    graph = photograph(editor, x + (width - side) / 2, y - TITLE_HEIGHT - MARGIN, side, height)
    picture = Image.new("RGB", (THUMBNAIL_SIZE, THUMBNAIL_SIZE), "#333355")
    size = THUMBNAIL_SIZE, THUMBNAIL_SIZE - THUMBNAIL_BAND
    picture.paste(graph.resize(size, Image.Resampling.LANCZOS), (0, 0))
    middle = THUMBNAIL_SIZE / 2, THUMBNAIL_SIZE - THUMBNAIL_BAND / 2
    ImageDraw.Draw(picture).text(middle, name, "white", ImageFont.load_default(26), anchor="mm")
    return picture


def main() -> None:
    chromium = find_chromium() or sys.exit(NO_CHROMIUM)
    images = ROOT / "docs" / "images"
    images.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        open_editor(Path(folder), chromium, "pinned", DENSITY) as editor,
    ):
        pictures = {name: node_picture(editor, *each) for name, each in NODE_PICTURES.items()}
        for name, picture in (pictures | graph_pictures(editor)).items():
            picture.save(images / f"{name}.png", optimize=True)
        for name in NAMES:
            thumbnail(editor, name).save(FOLDER / f"{name}.jpg", quality=85, optimize=True)


if __name__ == "__main__":
    main()
