"""A real ComfyUI server with this pack installed, driven through its HTTP API."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from PIL import Image

from tools.hosts import CURRENT, PLACEHOLDERS, ROOT, Tree

Workflow = dict[str, Any]
Found = TypeVar("Found")
_PATIENCE = 240

# Runs in the server. It loads packages by path, as the checkout must stay off ComfyUI's sys.path.
_LOADER = f"""import importlib.util, sys
for name in ("benchmarks", "tools"):
    spec = importlib.util.spec_from_file_location(name, {str(ROOT)!r} + f"/{{name}}/__init__.py")
    sys.modules[name] = importlib.util.module_from_spec(spec)
NODE_CLASS_MAPPINGS = importlib.import_module("benchmarks.models.pack").NODE_CLASS_MAPPINGS
"""


class WorkflowError(RuntimeError):
    pass


def node(kind: str, **inputs: Any) -> dict[str, Any]:
    return {"class_type": kind, "inputs": inputs}


def wait_for(probe: Callable[[], Found | None], what: str, seconds: float = _PATIENCE) -> Found:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if found := probe():
            return found
        time.sleep(0.03)
    raise TimeoutError(f"Waited {seconds} s for {what}.")


class ComfyServer:
    """Use as a context manager. All its files are under `folder`, and it listens on loopback."""

    def __init__(
        self, folder: Path, tree: Tree = CURRENT, pack: Path | None = ROOT, port: int = 0
    ) -> None:
        self.folder, self.tree, self.port = folder, tree, port
        self.arguments = ["--cpu", "--disable-api-nodes", "--database-url=sqlite:///:memory:"]
        # The small models gain nothing from a second thread.
        self.environment = {"OMP_NUM_THREADS": "1"}
        self.packs = folder / "custom_nodes"
        self.packs.mkdir(parents=True, exist_ok=True)
        if pack is not None:
            # Users name the folder as they like.
            (self.packs / "Optimized Sigmas-1.0").symlink_to(pack, target_is_directory=True)
        (self.packs / "benchmark_models.py").write_text(_LOADER, encoding="utf-8")

    def __enter__(self) -> ComfyServer:
        with socket.socket() as probe:
            if os.name != "nt":  # as ComfyUI does, so that a port just closed counts as free
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(("127.0.0.1", self.port))
            port = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        command = [sys.executable, "main.py", "--listen=127.0.0.1", f"--port={port}"]
        command += [f"--base-directory={self.folder}", *self.arguments]
        environment = os.environ | self.environment | {"PYTHONPATH": str(PLACEHOLDERS)}
        environment.pop("OPTIMIZED_SIGMAS_CACHE", None)
        with (self.folder / "server.log").open("w") as log:
            self.process = subprocess.Popen(
                command, cwd=self.tree.path, env=environment, stdout=log, stderr=log
            )
        try:
            wait_for(self._is_up, "ComfyUI to start")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        self.__exit__()
        self.__enter__()

    @property
    def log(self) -> str:
        return (self.folder / "server.log").read_text(encoding="utf-8", errors="replace")

    def request(self, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(self.url + path, data, timeout=60) as response:
                return json.loads(response.read() or "null")
        except urllib.error.HTTPError as error:
            raise WorkflowError(error.read().decode()) from error

    def queue(self, workflow: Workflow) -> str:
        answer = self.request("/prompt", {"prompt": workflow})
        if answer["node_errors"]:
            raise WorkflowError(json.dumps(answer["node_errors"]))
        return answer["prompt_id"]

    def finish(self, job: str, seconds: float = _PATIENCE) -> dict[str, Any]:
        """The outputs by node id. Raises WorkflowError if the job failed or was cancelled."""
        history = wait_for(
            lambda: self.request(f"/history/{job}").get(job), "the workflow", seconds
        )
        for event, details in history["status"]["messages"]:
            if event in ("execution_error", "execution_interrupted"):
                raise WorkflowError(details.get("exception_message", event))
        return history["outputs"]

    def run(self, workflow: Workflow) -> dict[str, Any]:
        return self.finish(self.queue(workflow))

    def report(self, job: str) -> Any:
        """Returns the pack's record of a job that has ended, or None if it has none."""
        return self.request(f"/history/{job}")[job]["prompt"][3].get("optimized_sigmas_report")

    def images(self, output: dict[str, Any]) -> list[Image.Image]:
        paths = (self.folder / i["type"] / i["subfolder"] / i["filename"] for i in output["images"])
        return [Image.open(path).convert("RGB") for path in paths]

    def _is_up(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError(f"ComfyUI stopped:\n{self.log}")
        try:
            return self.request("/queue") is not None
        except OSError:
            return False
