"""The Manage Calibrations node, and the labels by which dropdowns offer stored calibrations."""

from __future__ import annotations

import re

from ...sigmas.store.catalogue import Entry, list_stored, redo_stored, remove_stored
from ...sigmas.store.key import CALIBRATION
from .. import host, inputs, status

NONE = "none"
ACTIONS = ("list", "calibrate again", "remove")
_MARK = re.compile(r"\[([0-9a-f]+)-([0-9a-f]+)\]$")


def _version(entry: Entry) -> str:
    return f"{round(entry.made * 1000) % 16**4:04x}"


def label_of(entry: Entry) -> str:
    """It ends in the id, which names a setting, and in which calibration of that setting it is."""
    return host.as_plain_text(f"{entry}; {entry.notes} [{entry.id}-{_version(entry)}]")


def entry_named(label: str, exactly: bool = False) -> Entry | None:
    """A calibration that has replaced the labelled one will do, unless `exactly`."""
    mark = _MARK.search(label)
    for entry in list_stored(host.cache()) if mark else ():
        if mark and entry.id == mark[1] and (not exactly or _version(entry) == mark[2]):
            return entry
    return None


def _labels() -> list[str]:
    return [label_of(entry) for entry in reversed(list_stored(host.cache()))]


class ManageCalibrations:
    DESCRIPTION = (
        "Lists what calibration and Speed Up have learnt, removes one, or has one done again."
    )
    SEARCH_ALIASES = inputs.aliases("calibration", "list", "remove", "delete", "redo", "cache")
    FUNCTION = "manage"
    OUTPUT_NODE = True
    RETURN_TYPES = ("STRING",)
    RETURN_NAMES = ("list",)
    OUTPUT_TOOLTIPS = ("What was done, and every calibration, the newest first.",)

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "action": inputs.choice(ACTIONS, "What to do. `list` changes nothing.", "list"),
                "calibration": inputs.choice([NONE, *_labels()], "The one to act on.", NONE),
            }
        }

    @classmethod
    def VALIDATE_INPUTS(cls, calibration: str) -> bool:
        """One that has just been removed is no longer in the list, and must not fail the graph."""
        return True

    @classmethod
    def IS_CHANGED(cls, **_: str) -> str:
        return "\n".join(_labels())

    def manage(self, action: str, calibration: str) -> tuple[str]:
        done = [] if action == "list" else [_act(action, calibration)]
        if done:
            status.show(done[0], is_warning=calibration == NONE)
        else:
            status.show("Nothing was changed, because the action is list.")
        return ("\n".join([*done, *(_labels() or ["No calibration is stored."])]),)


def _act(action: str, label: str) -> str:
    if label == NONE:
        return f"Nothing was changed, because no calibration is picked to {action}."
    # A node that is left in the graph must not go on to remove the next calibration too.
    entry = entry_named(label, exactly=True)
    if entry is None:
        return "The picked one is gone or has been replaced, so nothing was changed."
    name = host.as_plain_text(str(entry))
    if action == "remove":
        remove_stored(host.cache(), entry.id)
        anew = " The next run that needs it calibrates anew." if entry.kind == CALIBRATION else ""
        return f"Removed: {name}.{anew}"
    redo_stored(host.cache(), entry.id)
    cause = "that uses it" if entry.kind == CALIBRATION else "with speed at learn"
    return f"The next render {cause} replaces it: {name}."
