"""Opens the test ComfyUI with this pack, a small model and the examples that it can run."""

from __future__ import annotations

import argparse
import contextlib
import json
import shutil
import signal
import sys
import webbrowser
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tools import checkpoint
from tools.hosts import ROOT

from .server import ComfyServer

# The editor cuts a pack's folder name at its first dot when it asks for a help page.
PACK = "optimized-sigmas"
# The editor opens a template that the address names, if neither name has a space.
START = "/?template=start&source=small-model"

_NOTE = (
    "This copy runs on a 32-pixel model. It knows the words airplane, car, bird, cat, deer, dog, "
    "frog, horse, ship and truck.\n\n"
)
_REAL_NOTE = f"This copy runs on {checkpoint.REPOSITORY}, which reads no prompt.\n\n"
REAL_WORKFLOW = "Real checkpoint"
# Among KSampler's widgets.
_CFG = 3


def with_small_model(workflow: dict[str, Any]) -> dict[str, Any]:
    """Changes an example's checkpoint, prompts and size, and no more."""
    for node in workflow["nodes"]:
        values = node.get("widgets_values")
        if node["type"] == "CheckpointLoaderSimple":
            node.update(type="SmallCheckpoint", widgets_values=["cifar-eps"], properties={})
        elif node["type"] == "EmptyLatentImage":
            values[:2] = 512, 512
        elif node["type"] == "CLIPTextEncode" and node["title"].startswith("Negative"):
            values[0] = ""
        elif node["type"] == "Note":
            values[0] = _NOTE + values[0]
    return workflow


def with_real_checkpoint(workflow: dict[str, Any]) -> dict[str, Any]:
    """Changes a workflow that has the small model. A negative prompt would only double the wait."""
    for node in workflow["nodes"]:
        values = node.get("widgets_values")
        if node["type"] == "SmallCheckpoint":
            values[0] = checkpoint.NAME
        elif node["type"] == "KSampler":
            values[_CFG] = 1
        elif node["type"] == "Note":
            values[0] = values[0].replace(_NOTE, _REAL_NOTE)
    return workflow


def playground(folder: Path, settings: Mapping[str, object], port: int = 0) -> ComfyServer:
    """A server that is not yet started. What an earlier visit saved in `folder` stays."""
    server = ComfyServer(folder, pack=None, port=port)
    (server.packs / PACK).unlink(missing_ok=True)
    (server.packs / PACK).symlink_to(ROOT, target_is_directory=True)

    templates = server.packs / "small-model" / "example_workflows"
    workflows = folder / "user" / "default" / "workflows"
    for each in (templates, workflows, folder / "input"):
        each.mkdir(parents=True, exist_ok=True)
    (templates.parent / "__init__.py").write_text("NODE_CLASS_MAPPINGS = {}\n")
    examples = sorted((ROOT / "example_workflows").glob("*.json"))
    for example in examples:
        text = example.read_text(encoding="utf-8")
        small = json.dumps(with_small_model(json.loads(text)))
        if example == examples[0]:
            (templates / "start.json").write_text(small)
            with contextlib.suppress(FileNotFoundError):  # thumbnails are made in this server
                shutil.copy(example.with_suffix(".jpg"), templates / "start.jpg")
        if "CheckpointLoaderSimple" in text and not (workflows / example.name).exists():
            (workflows / example.name).write_text(small)

    if not (path := workflows / f"{REAL_WORKFLOW}.json").exists():
        start = json.loads((templates / "start.json").read_text())
        path.write_text(json.dumps(with_real_checkpoint(start)))

    # The picture that every ComfyUI comes with, and that two examples load.
    shutil.copy(server.tree.path / "input" / "example.png", folder / "input")
    if not (path := workflows.parent / "comfy.settings.json").exists():
        path.write_text(json.dumps({"Comfy.TutorialCompleted": True, **settings}))
    return server


def main() -> None:
    parser = argparse.ArgumentParser(prog="python tools/run.py comfyui", description=__doc__)
    parser.add_argument("--port", type=int, default=0, help="default: any that is free")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    arguments = parser.parse_args()
    server = playground(ROOT / "output" / "comfyui", {}, arguments.port)
    try:
        checkpoint.download()
        real = f'"{REAL_WORKFLOW}" there runs {checkpoint.REPOSITORY}.'
    except checkpoint.DownloadError as error:
        real = f'{error}\nAll but "{REAL_WORKFLOW}" run without it.'
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Starting ComfyUI...", flush=True)
    try:
        with contextlib.suppress(KeyboardInterrupt), server:
            print(
                f"Open {server.url}{START} and press Run.\n"
                "The Workflows sidebar (key W) has the other examples on the same model.\n"
                f"{real}\n"
                f"Images, calibrations and server.log are in {server.folder}. Ctrl+C stops.",
                flush=True,
            )
            if not arguments.no_browser:
                webbrowser.open(server.url + START)
            if server.process.wait():
                sys.exit(f"ComfyUI stopped:\n{server.log}")
    except OSError as error:
        sys.exit(f"ComfyUI could not start on port {arguments.port}: {error}")


if __name__ == "__main__":
    main()
