"""Listens to ComfyUI's executor, which offers a pack no way to learn what a job made use of.

Both wrappers only observe, and a fault in them must never end the server's worker.
"""

from __future__ import annotations

import functools
import logging
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from comfy_execution.progress import NodeState, get_progress_state

from . import jobs, status
from .api_graph import is_ours
from .job_report import note

log = logging.getLogger(__name__)

_OUR_CODE = str(Path(__file__).parents[1] / "_")[:-1]


def follow_jobs() -> None:
    """Other packs' handlers change graphs, so ours is added once they have all loaded."""
    if (server := jobs.server()) is None:
        return

    async def add_handler(_: object) -> None:
        server.add_on_prompt_handler(jobs.on_prompt)

    if server.app.on_startup.frozen:
        server.add_on_prompt_handler(jobs.on_prompt)
    else:
        server.app.on_startup.append(add_handler)
    _listen(sys.modules["execution"].PromptExecutor, "add_message", _on_message)
    _listen(sys.modules["execution"].ExecutionList, "make_input_strong_link", _on_lazy_input)


def _listen(owner: type, name: str, listener: Callable[..., None]) -> None:
    if (usual := getattr(owner, name, None)) is None:
        log.warning("Optimized Sigmas: this ComfyUI has no %s, so reports may be incomplete.", name)
        return

    @functools.wraps(usual)
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            listener(*args)
        except Exception:
            log.warning("Optimized Sigmas: this job's report may be incomplete.", exc_info=True)
        return usual(self, *args, **kwargs)

    setattr(owner, name, method)


def _on_message(event: str, data: dict[str, Any], *_: object) -> None:
    if (job := jobs.job_with_id(data.get("prompt_id"))) is None:
        return
    if event == "execution_cached":
        running = jobs.server().prompt_queue.currently_running.values()
        outputs = next((item[4] for item in running if item[1] == job.id), job.graph)
        job.begin(outputs, cached=data["nodes"])
    elif event == "execution_error":
        job.end(has_finished=False, error=_our_error(job, data))
    elif event in ("execution_success", "execution_interrupted"):
        job.end(has_finished=event == "execution_success")


def _our_error(job: jobs.Job, data: dict[str, Any]) -> dict[str, Any] | None:
    """Returns a note if one of our nodes failed, or if our sampler raised in another's node."""
    started = get_progress_state().nodes.items()
    running = [name for name, entry in started if entry["state"] == NodeState.Running]
    inner = [name for name in running if name.startswith(f"{data['node_id']}.")]
    name = jobs.displayed(inner[-1] if inner else data["node_id"])
    if not is_ours(job.graph[name]) and _OUR_CODE not in "".join(data["traceback"][-1:]):
        return None
    text = status.one_line(data["exception_message"].strip() or data["exception_type"])
    return note(name, text, is_warning=True, is_error=True)


def _on_lazy_input(node_id: str, name: str, *_: object) -> None:
    if (job := jobs.job_with_id(get_progress_state().prompt_id)) is not None:
        job.change(node_id, lambda trace: replace(trace, lazy_inputs=trace.lazy_inputs | {name}))
