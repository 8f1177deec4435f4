"""Remakes the manual's node pictures and the examples' thumbnails, from a real ComfyUI.

.venv/bin/python -m tests.browser.pictures
"""

from __future__ import annotations

import io
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from tools import checkpoint
from tools.comfy.playground import with_small_model
from tools.comfy.server import Workflow, node
from tools.hosts import ROOT

from .editor import NO_CHROMIUM, Editor, find_chromium, open_editor
from .examples import FOLDER, NAMES, TITLE_HEIGHT, read_example

# The x, y, width and height of each node that shows. A height grows to what the node needs.
Layout = Mapping[str, tuple[int, int, int, int]]

DENSITY = 1.5
MARGIN = 30
THUMBNAIL_SIZE, THUMBNAIL_BAND = 400, 70
# Where on the screen a picture is taken, clear of the editor's toolbars.
CORNER = {"x": 100, "y": 130}
HIDDEN = ".p-toast, [data-testid=error-overlay], [data-testid=queue-progress-overlay]"

_ARRANGE = """(layout) => {
    for (const node of app.graph.nodes) {
        const [x, y, width, height] = layout[node.id] ?? [-1000, 0, 300, 0]
        node.pos = [x, y]
        node.setSize([width, Math.max(height, node.computeSize()[1])])
    }
    return app.graph.nodes.filter(node => node.id in layout).map(n => n.pos[1] + n.size[1])
}"""
_FIX_SEEDS = """app.graph.nodes.flatMap(node => node.widgets ?? [])
    .filter(widget => widget.name == "control_after_generate")
    .forEach(widget => widget.value = "fixed")"""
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
    "calibrate": (
        {
            "5": node("OptimizedSigmasCalibrate", guider=["2", 0], latent=LATENT, steps=8),
            "6": node("PreviewAny", source=["5", 2]),
        },
        {"5": (0, 0, 290, 0), "6": (350, 0, 640, 240)},
    ),
}


def photograph(editor: Editor, x: float, y: float, width: float, height: float) -> Image.Image:
    """This part of the graph, at its natural size."""
    editor.page.evaluate(_LOOK_AT, [CORNER["x"] - x, CORNER["y"] - y])
    # Text boxes and previews follow the canvas a frame later.
    editor.page.wait_for_timeout(1500)
    clip = {**CORNER, "width": width, "height": height}
    shot = editor.page.screenshot(clip=clip, style=f"{HIDDEN} {{ display: none }}")
    return Image.open(io.BytesIO(shot)).convert("RGB")


def node_picture(editor: Editor, nodes: Workflow, layout: Layout) -> Image.Image:
    workflow = SOURCES | nodes
    editor.build(workflow)
    if editor.page.evaluate("app.graph.nodes.some(n => n.constructor.nodeData.output_node)"):
        # Run beforehand, so that the nodes show their results and no progress messages.
        editor.server.run(editor.prompt())
        editor.page.wait_for_timeout(1000)
        editor.build(workflow)
        editor.page.evaluate(_FIX_SEEDS)
        editor.run()
        editor.page.wait_for_timeout(1500)
    return arranged(editor, layout)


def arranged(editor: Editor, layout: Layout) -> Image.Image:
    bottom = max(editor.page.evaluate(_ARRANGE, layout))
    right = max(x + width for x, _, width, _ in layout.values())
    top = -TITLE_HEIGHT - MARGIN
    return photograph(editor, -MARGIN, top, right + 2 * MARGIN, bottom + MARGIN - top)


def speed_up_pictures(editor: Editor) -> dict[str, Image.Image]:
    """The Compare example on the public checkpoint: its Speed Up node, and its picture."""
    workflow = with_small_model(read_example(next(name for name in NAMES if "Compare" in name)))
    nodes = {each["type"]: each for each in workflow["nodes"]}
    nodes["SmallCheckpoint"]["widgets_values"] = [checkpoint.NAME]
    nodes["CFGGuider"]["widgets_values"] = [1]
    editor.load(workflow)
    (sheet,) = editor.server.images(editor.run()[str(nodes["PreviewImage"]["id"])])
    layout = {str(nodes["OptimizedSigmasSpeedUp"]["id"]): (0, 0, 300, 0)}
    return {"speed-up": arranged(editor, layout), "compare": sheet}


def thumbnail(editor: Editor, name: str) -> Image.Image:
    """The example's title, over the part of its graph that holds our node or KSampler."""
    workflow = read_example(name)
    editor.load(workflow)
    kinds = ("OptimizedSigmas", "KSampler")
    ours = max(
        (each for each in workflow["nodes"] if each["type"].startswith(kinds)),
        key=lambda each: (each["type"].startswith("OptimizedSigmas"), each["size"][1]),
    )
    (x, y), (width, _) = ours["pos"], ours["size"]
    side = max(width + 2 * MARGIN, 480)
    height = side * (1 - THUMBNAIL_BAND / THUMBNAIL_SIZE)
    graph = photograph(editor, x + (width - side) / 2, y - TITLE_HEIGHT - MARGIN, side, height)
    picture = Image.new("RGB", (THUMBNAIL_SIZE, THUMBNAIL_SIZE), "#333355")
    size = THUMBNAIL_SIZE, THUMBNAIL_SIZE - THUMBNAIL_BAND
    picture.paste(graph.resize(size, Image.Resampling.LANCZOS), (0, THUMBNAIL_BAND))
    middle = THUMBNAIL_SIZE / 2, THUMBNAIL_BAND / 2
    ImageDraw.Draw(picture).text(middle, name, "white", ImageFont.load_default(26), anchor="mm")
    return picture


def main() -> None:
    chromium = find_chromium() or sys.exit(NO_CHROMIUM)
    images = ROOT / "docs" / "images"
    images.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        open_editor(Path(folder), chromium, DENSITY) as editor,
    ):
        pictures = {name: node_picture(editor, *each) for name, each in NODE_PICTURES.items()}
        for name, picture in (pictures | speed_up_pictures(editor)).items():
            picture.save(images / f"node-{name}.png", optimize=True)
        for name in NAMES:
            thumbnail(editor, name).save(FOLDER / f"{name}.jpg", quality=85, optimize=True)


if __name__ == "__main__":
    main()
