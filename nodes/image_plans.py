"""Reads and writes the plans in a request's `extra_pnginfo`, which save nodes put in the image."""

from __future__ import annotations

from itertools import islice
from typing import Any

from ..sigmas.store.carried import MOST_CHARACTERS, MOST_PLANS

# In the workflow's `extra`, or beside the graph if there is none. web/image_plans.js has it too.
FIELD = "optimized_sigmas"
# Beside that field, the editor keeps what it opened, and lists the samplers edited since then.
_OPENED, _EDITED = f"{FIELD}_opened", f"{FIELD}_edited"

# The plans of each sampler, by its node id.
Plans = dict[str, list[str]]


def brought_plans(info: dict[str, Any]) -> Plans:
    found = _field(info, FIELD)
    return _bounded(found) if isinstance(found, dict) else {}


def edited_samplers(info: dict[str, Any]) -> set[str]:
    """Returns the ids of the samplers whose inputs are not those of the image that was opened."""
    found = _field(info, _EDITED)
    return set(map(str, found)) if isinstance(found, list) else set()


def write_plans(info: dict[str, Any], plans: Plans) -> None:
    """The workflow is replaced and never changed, since the server's thread may be reading it."""
    fields, workflow = {FIELD, _OPENED, _EDITED}, info.get("workflow")
    ours = {FIELD: _bounded(plans)} if plans else {}
    for name in fields:
        info.pop(name, None)
    if not isinstance(workflow, dict):
        info.update(ours)
        return
    extra = workflow["extra"] if isinstance(workflow.get("extra"), dict) else {}
    if ours or fields & extra.keys():
        others = {name: value for name, value in extra.items() if name not in fields}
        info["workflow"] = workflow | {"extra": others | ours}


def _field(info: dict[str, Any], name: str) -> object:
    workflow = info.get("workflow")
    extra = workflow.get("extra") if isinstance(workflow, dict) else None
    return extra[name] if isinstance(extra, dict) and name in extra else info.get(name)


def _bounded(plans: dict[str, Any]) -> Plans:
    """What cannot be a plan becomes an empty one, which is reported as damaged."""
    listed = (
        (name, plan)
        for name, held in plans.items()
        for plan in (held if isinstance(held, list) else [""])
    )
    kept: Plans = {}
    for name, plan in islice(listed, MOST_PLANS):
        is_plausible = isinstance(plan, str) and len(plan) <= MOST_CHARACTERS
        kept.setdefault(name, []).append(plan if is_plausible else "")
    return kept
