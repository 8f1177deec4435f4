"""What the nodes say: in ComfyUI's log, and in the job's report, which web/panel.js shows."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from ..sigmas import Outcome
from ..sigmas.hosting import Decision
from .jobs import Trace, change_trace

log = logging.getLogger(__name__)

_MOST_NOTES = 20


def report(outcome: Outcome, node: str | None) -> None:
    """Says what the Speed Up node with the id `node` did in one run of the running sampler."""
    text = _one_line(str(outcome))
    _log(text, outcome.is_warning)
    entry = {"speed_up": node, **outcome.as_data(), "text": text}
    change_trace(lambda trace: _with_run(trace, entry))


def report_calibrated(decision: Decision, text: str) -> None:
    """Says what `calibrated` samples with, in the place of a calibration's progress."""
    calls = len(decision.solver.plan)
    learnt = decision.calibration is not None
    entry: dict[str, Any] = {
        "speed_up": None,
        "text": _one_line(text),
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

    def change(trace: Trace) -> Trace:
        unsaid = (n for n in trace.notes if n["is_warning"] and n["text"] not in entry["text"])
        return _with_run(replace(trace, notes=tuple(unsaid)), entry)

    change_trace(change)


def tell(text: str, is_warning: bool = False, node: str | None = None) -> None:
    """Logs the text, and shows its first line."""
    _log(text, is_warning)
    show(text.partition("\n")[0], is_warning, node)


def show(text: str, is_warning: bool = False, node: str | None = None) -> None:
    """Writes on a node's panel, the running node's by default. Only a warning is not replaced."""
    note = {"node": node, "text": _one_line(text), "is_warning": is_warning}

    def change(trace: Trace) -> Trace:
        kept = (n for n in trace.notes if n != note and (n["is_warning"] or n["node"] != node))
        return replace(trace, notes=(*kept, note)[-_MOST_NOTES:])

    change_trace(change)


def _with_run(trace: Trace, entry: dict[str, Any]) -> Trace:
    """Runs with the same calls, such as tiles, share the entry of the one that is furthest off."""

    def is_alike(other: dict[str, Any]) -> bool:
        return all(other[k] == entry[k] for k in ("speed_up", "ordinary_calls", "real_calls"))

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
    lines = "\n    ".join(map(_one_line, text.split("\n")))
    log.log(logging.WARNING if is_warning else logging.INFO, "Optimized Sigmas: %s", lines)


def _one_line(text: str) -> str:
    """Names come from files, and may hold line breaks, terminal codes or half a surrogate pair."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)
