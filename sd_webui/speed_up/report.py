"""Says what Speed Up did in each pass: under the image, in the infotext, and as the API's data."""

from __future__ import annotations

from typing import Any

from ...sigmas.hosting import Outcome
from .. import host, infotext

WHERE = {"first": "", "hires": " in hires fix", "added": " in a detailer"}
_KEY = "Speed Up report"
_RESULT_KEYS = {"first": infotext.RESULT, "hires": infotext.HIRES_RESULT}


class _Report(dict[str, Any]):
    """The API returns this as it is. For an infotext the host calls it, and leaves out None."""

    def __call__(self, /, **_: object) -> None:
        return None


class _Line(str):
    """The API returns the whole line. An infotext, which people read, calls it for the gist."""

    gist: str

    def __call__(self, /, **_: object) -> str:
        return self.gist


def passes_of(job: Any) -> list[dict[str, Any]]:
    """One report serves a whole request, as a script's copies of the job share their keys."""
    return job.extra_generation_params.get(_KEY, {}).get("passes", [])


def say(p: Any, outcome: Outcome | str) -> None:
    """A text stands for a pass that Speed Up had no part in, and says why."""
    keys, place = host.users_job(p).extra_generation_params, host.place_of(p)
    host.note(p, f"Speed Up{WHERE[place]}: {outcome}")
    if place in _RESULT_KEYS:
        keys[_RESULT_KEYS[place]] = line = _Line(outcome)
        line.gist = _gist(outcome)
    facts = outcome.as_data() if isinstance(outcome, Outcome) else {"text": outcome}
    report = keys.setdefault(_KEY, _Report(is_over_limit=False, passes=[]))
    report["passes"].append({"place": place, "seeds": list(p.seeds or ()), **facts})
    report["is_over_limit"] |= facts.get("is_over_limit", False)


def _gist(outcome: Outcome | str) -> str:
    if isinstance(outcome, str) or outcome.reason:
        return str(outcome)
    return f"{outcome.headline}, limit missed" if outcome.is_over_limit else outcome.headline
