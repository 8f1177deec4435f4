"""ComfyUI's editor in a headless Chromium that can reach its own loopback server and no more."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest
from playwright.sync_api import Browser, Locator, Page, sync_playwright

from tools.comfy.playground import START, playground
from tools.comfy.server import ComfyServer, Workflow
from tools.hosts import NEWEST_FRONTEND

# The server's arguments for each.
FRONTENDS = {"pinned": [], "newest": [f"--front-end-root={NEWEST_FRONTEND.path}"]}
NO_CHROMIUM = "Chromium is not on PATH; install it, such as with `apt-get install chromium`."

_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_SETTINGS = {
    "Comfy.Graph.CanvasInfo": False,
    "Comfy.Minimap.Visible": False,
    "Comfy.Workflow.Persist": False,
    # The canvas is drawn in software here, and would take the server's CPU.
    "LiteGraph.Canvas.MaximumFps": 2,
}
_DROP = """(bytes) => {
    const dataTransfer = new DataTransfer()
    dataTransfer.items.add(new File([new Uint8Array(bytes)], "shared.png", { type: "image/png" }))
    const place = { clientX: 900, clientY: 500, bubbles: true, cancelable: true }
    app.canvas.canvas.dispatchEvent(new DragEvent("drop", { dataTransfer, ...place }))
}"""
_HAS_ARRIVED = "location.hash == `#${app.canvas.graph.id}`"
_ENTER = """(id) => {
    const node = app.graph.getNodeById(id)
    app.canvas.openSubgraph(node.subgraph, node)
}"""


def find_chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser")


def chromium_for_tests() -> str:
    return find_chromium() or (pytest.fail if "CI" in os.environ else pytest.skip)(NO_CHROMIUM)


@contextmanager
def open_browser(chromium: str) -> Iterator[Browser]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_FLAGS)
        yield browser
        browser.close()


@dataclass(frozen=True)
class Editor:
    server: ComfyServer
    page: Page
    # The workflow that the playground's address opened.
    start: dict[str, Any]

    def load(self, workflow: dict[str, Any]) -> None:
        self._leave_subgraph()
        self.page.evaluate("async (graph) => { await app.loadGraphData(graph) }", workflow)

    def build(self, nodes: Workflow) -> None:
        """Opens nodes that are given in the API's format."""
        self._leave_subgraph()
        self.page.evaluate("async (nodes) => { await app.loadApiJson(nodes, 'built') }", nodes)

    def drop(self, picture: Path) -> None:
        """Drops a PNG on an empty canvas, and waits for its graph."""
        self.page.evaluate("app.graph.clear()")
        self.page.evaluate(_DROP, list(picture.read_bytes()))
        self.page.wait_for_function("app.graph.extra.optimized_sigmas && app.graph.nodes.length")

    def enter(self, node_id: int | str) -> None:
        """Opens the subgraph of this node."""
        self.page.evaluate(_ENTER, node_id)
        self.page.wait_for_function(_HAS_ARRIVED, polling=50)

    def _leave_subgraph(self) -> None:
        """A workflow that opens while the address changes is replaced by the one it names."""
        if self.page.evaluate("app.canvas.graph != app.graph"):
            self.page.evaluate("app.canvas.setGraph(app.graph)")
            self.page.wait_for_function(_HAS_ARRIVED, polling=50)

    def use_vue_nodes(self, is_used: bool) -> None:
        setter = "is => app.extensionManager.setting.set('Comfy.VueNodes.Enabled', is)"
        self.page.evaluate(setter, is_used)

    @property
    def panels(self) -> Locator:
        return self.page.locator(".optimized-sigmas-panel:visible")

    def prompt(self) -> Workflow:
        """The open workflow as the editor would send it: nodes by id, with inputs by name."""
        return self.page.evaluate("async () => (await app.graphToPrompt()).output")

    def run(self) -> dict[str, Any]:
        """Presses Run, and returns the outputs by node id."""
        with self.page.expect_response("**/api/prompt") as queued:
            self.page.get_by_test_id("queue-button").click()
        answer = queued.value.json()
        assert queued.value.ok and not answer["node_errors"], answer
        return self.server.finish(answer["prompt_id"])

    def last_report(self) -> dict[str, Any]:
        (job,) = self.server.request("/history?max_items=1").values()
        return job["prompt"][3]["optimized_sigmas_report"]


def open_page(browser: Browser, server: ComfyServer, scale: float = 1) -> Editor:
    """`scale` is the screen's pixel density."""
    page = browser.new_page(
        viewport={"width": 1600, "height": 900},
        device_scale_factor=scale,
        locale="en-US",
        reduced_motion="reduce",
        service_workers="block",
    )
    elsewhere = re.compile(f"^(?!{re.escape(server.url)}/)")
    page.context.route(elsewhere, lambda route: route.abort())
    page.goto(server.url + START)
    page.wait_for_function(
        "window.app?.graph?.nodes.some(node => node.type == 'SmallCheckpoint')",
        polling=250,
        timeout=120_000,
    )
    return Editor(server, page, page.evaluate("app.graph.serialize()"))


def editor_server(folder: Path, frontend: str) -> ComfyServer:
    server = playground(folder, _SETTINGS)
    server.arguments += FRONTENDS[frontend]
    return server


@contextmanager
def open_editor(folder: Path, chromium: str, frontend: str, scale: float = 1) -> Iterator[Editor]:
    """`folder` holds the server's files."""
    with editor_server(folder, frontend) as server, open_browser(chromium) as browser:
        yield open_page(browser, server, scale)
