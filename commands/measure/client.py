"""A client of one ComfyUI. It uses http.client, which knows no proxy and follows no redirect."""

from __future__ import annotations

import contextlib
import http.client
import json
import time
import uuid
from typing import Any
from urllib.parse import urlencode, urlsplit

from .workflow import Graph

_TIMEOUT = 300
_STATES = ("running", "pending")


class RenderError(ValueError):
    """ComfyUI refused this graph or failed on it, and may still run others."""


class Client:
    def __init__(self, address: str) -> None:
        try:
            url = urlsplit(address if "://" in address else f"http://{address}")
            self.host, self.port = url.hostname or "", url.port
            usable = url.scheme in ("http", "https") and self.host and "@" not in url.netloc
        except ValueError:
            usable = False
        if not usable or any(character.isspace() for character in address):
            raise ValueError(
                f"{address!r} is not an address that can be used. Give the one that ComfyUI "
                "prints, such as http://127.0.0.1:8188, with no user name or password."
            )
        self.secure, self.prefix = url.scheme == "https", url.path.rstrip("/")
        self.address = f"{url.scheme}://{url.netloc}{self.prefix}"
        # With an id of our own, no open editor shows our renders on its nodes.
        self.id = uuid.uuid4().hex

    def definitions(self) -> dict[str, Any]:
        """Every node that this ComfyUI has."""
        found = self._json("/object_info")
        if "KSampler" not in found:
            raise OSError(f"{self.address} answers, but not as ComfyUI does.")
        return found

    def run(self, graph: Graph) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Returns the outputs by node id, and our report on each sampler.

        Ctrl+C cancels this job, and no other.
        """
        answer = self._json("/prompt", {"prompt": graph, "client_id": self.id})
        if answer.get("error") or answer.get("node_errors"):
            raise RenderError(f"ComfyUI refused the workflow: {_refusal(answer)}")
        try:
            history = self._wait(answer["prompt_id"])
        except KeyboardInterrupt:
            with contextlib.suppress(OSError):
                self._cancel(answer["prompt_id"])
            raise
        for event, details in history["status"]["messages"]:
            if event == "execution_interrupted":
                raise OSError("The render was cancelled in ComfyUI.")
            if event == "execution_error":
                raise RenderError(
                    f"{details['node_type']} (node {details['node_id']}) failed: "
                    f"{details['exception_message'].strip()}"
                )
        report = history["prompt"][3].get("optimized_sigmas_report", {})
        return history["outputs"], report.get("samplers", [])

    def image(self, entry: dict[str, str]) -> bytes:
        return self._request(f"/view?{urlencode(entry)}")

    def _wait(self, job: str) -> dict[str, Any]:
        pause = 0.02
        while True:
            # The queue first: a job enters the history as it leaves the queue.
            if not any(job in jobs for jobs in self._queue().values()):
                if history := self._json(f"/history/{job}").get(job):
                    return history
                raise OSError("ComfyUI dropped the render: it restarted, or its queue was cleared.")
            time.sleep(pause)
            pause = min(1.3 * pause, 0.5)

    def _queue(self) -> dict[str, list[str]]:
        queue = self._json("/queue")
        return {state: [job[1] for job in queue[f"queue_{state}"]] for state in _STATES}

    def _cancel(self, job: str) -> None:
        self._request("/queue", {"delete": [job]})
        if job in self._queue()["running"]:
            self._request("/interrupt", {"prompt_id": job})

    def _json(self, path: str, body: object = None) -> dict[str, Any]:
        with contextlib.suppress(ValueError):
            if isinstance(answer := json.loads(self._request(path, body)), dict):
                return answer
        raise OSError(f"{self.address} answers, but not as ComfyUI does.")

    def _request(self, path: str, body: object = None) -> bytes:
        kind = http.client.HTTPSConnection if self.secure else http.client.HTTPConnection
        method, data = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
        try:
            with contextlib.closing(kind(self.host, self.port, timeout=_TIMEOUT)) as connection:
                headers = {"Content-Type": "application/json"} if data else {}
                connection.request(method, self.prefix + path, data, headers)
                response = connection.getresponse()
                content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise OSError(
                f"Cannot reach ComfyUI at {self.address}: {error}. Is it running?"
            ) from error
        if 300 <= response.status < 400:
            raise OSError(
                f"{self.address} redirects to {response.getheader('Location')!r}, which is not "
                "followed. Give ComfyUI's own address."
            )
        if response.status != 200 and (response.status, path) != (400, "/prompt"):
            raise OSError(f"{self.address} answered {response.status} {response.reason} to {path}.")
        return content


def _refusal(answer: dict[str, Any]) -> str:
    faults = [
        f"{node['class_type']} (node {node_id}): {fault['message']}: {fault['details']:.200}"
        for node_id, node in answer.get("node_errors", {}).items()
        for fault in node["errors"]
    ]
    error = answer.get("error")
    return "; ".join(faults) or str(error.get("message") if isinstance(error, dict) else error)
