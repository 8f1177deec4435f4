"""What the nodes say: in ComfyUI's log, and in the job's report, which web/panel.js shows."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..sigmas import Outcome
from ..sigmas.hosting import Decision, counted
from .job_report import Trace, note
from .jobs import change_trace, follow_plan, node_in_a_loop

log = logging.getLogger(__name__)

_MOST_NOTES = 20


def report(outcome: Outcome, node: str | None) -> None:
    """Says what the Speed Up node with the id `node` did in one run of the running sampler."""
    text = one_line(str(outcome))
    _log(text, outcome.is_warning)
    _add_run({"speed_up": node, **outcome.as_data(), "text": text})


def report_calibrated(decision: Decision, text: str) -> None:
    """Says what `calibrated` samples with, in the place of a calibration's progress."""
    calls = len(decision.solver.plan)
    learnt = decision.calibration is not None
    entry: dict[str, Any] = {
        "speed_up": None,
        "text": one_line(text),
        "calls": calls,
        "ordinary_calls": None,
        "real_calls": list(range(calls)),
        "error": None,
        "max_error": None,
        "is_over_limit": False,
        "source": "image" if decision.is_carried else "learnt" if learnt else None,
        "rule": None,
        "is_warning": not learnt,
        "has_learnt": decision.is_new,
    }

    def is_unsaid(each: dict[str, Any]) -> bool:
        return each["node"] != place or (each["is_warning"] and each["text"] not in entry["text"])

    place = node_in_a_loop()
    change_trace(lambda trace: replace(trace, notes=tuple(filter(is_unsaid, trace.notes))))
    _add_run(entry)


def tell(text: str, is_warning: bool = False, node: str | None = None, **figures: Any) -> None:
    """Logs the text, and shows its first line."""
    _log(text, is_warning)
    show(text.partition("\n")[0], is_warning, node, **figures)


def show(text: str, is_warning: bool = False, node: str | None = None, **figures: Any) -> None:
    """Writes on a node's panel, the running node's by default. Only a warning is not replaced."""
    node = node or node_in_a_loop()
    new = note(node, one_line(text), is_warning) | figures

    def change(trace: Trace) -> Trace:
        kept = (n for n in trace.notes if n != new and (n["is_warning"] or n["node"] != node))
        return replace(trace, notes=(*kept, new)[-_MOST_NOTES:])

    change_trace(change)


def show_sigmas(sigmas: Tensor, remark: str = "") -> Tensor:
    """Says what the running node puts out, and returns it."""
    if len(sigmas) < 2:
        show("No steps, so the sampler leaves the latent as it is.")
    else:
        steps, first, last = counted(len(sigmas) - 1, "step"), float(sigmas[0]), float(sigmas[-1])
        show(f"{steps}, sigma {first:.3g} to {last:.3g}. {remark}".strip())
    return sigmas


def _add_run(entry: dict[str, Any]) -> None:
    if entry["source"] == "image":
        follow_plan()
    change_trace(lambda trace: _with_run(trace, {"node": node_in_a_loop()} | entry))


def _with_run(trace: Trace, entry: dict[str, Any]) -> Trace:
    """Runs with as many calls, such as tiles, share the entry of the one that is furthest off."""

    def is_alike(other: dict[str, Any]) -> bool:
        return all(other[k] == entry[k] for k in ("node", "speed_up", "ordinary_calls", "calls"))

    def gravity(run: dict[str, Any]) -> tuple[bool, float]:
        return run["is_warning"], run["error"] or 0.0

    if not any(map(is_alike, trace.samplers)):
        return replace(trace, samplers=(*trace.samplers, entry | {"runs": 1}))
    merged = (
        max(entry, each, key=gravity) | {"runs": each["runs"] + 1} if is_alike(each) else each
        for each in trace.samplers
    )
    return replace(trace, samplers=tuple(merged))


def _log(text: str, is_warning: bool) -> None:
    """Further lines are indented, so that none passes for a message of its own."""
    lines = "\n    ".join(map(one_line, text.split("\n")))
    log.log(logging.WARNING if is_warning else logging.INFO, "Optimized Sigmas: %s", lines)


def one_line(text: str) -> str:
    """Names come from files, and may hold line breaks, terminal codes or half a surrogate pair."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)
