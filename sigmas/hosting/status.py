"""What the user is told while calibrating, and instead of it."""

from __future__ import annotations

import time

from ..calibrating.report import counted
from ..store.records import canonical_json
from .run import Run

# The first call also loads the model, so the pace is taken from those after it.
_CALLS_BEFORE_ESTIMATE = 3
_told: set[str] = set()


def tell_once(run: Run, warning: str) -> None:
    """Once for each model and cause while the process lives, however many images follow."""
    model = () if run.why_no_key else (run.identity.checkpoint, run.identity.add_ons)
    topic = canonical_json([str(run.host.cache.folder), *model, warning])
    if topic not in _told:
        _told.add(topic)
        run.host.tell(warning, True)


class Status:
    """The calls and the time left come first, since a node shows only two short rows."""

    def __init__(self, run: Run, reason: str) -> None:
        self.host, self.first_call_ended = run.host, 0.0
        self.why = f"Once for {counted(run.setting.steps, 'step')}, because {reason}."

    def update(self, calls: int, total: int) -> None:
        text = f"Calibrating: {calls} of {total} calls"
        if calls == 0:
            self.host.tell(f"Calibrating: at most {total} calls. {self.why}", False)
        elif calls == 1:
            self.first_call_ended = time.monotonic()
        elif calls >= _CALLS_BEFORE_ESTIMATE:
            pace = (time.monotonic() - self.first_call_ended) / (calls - 1)
            text += f", {_duration(pace * (total - calls))} left"
        if calls == _CALLS_BEFORE_ESTIMATE:
            self.host.tell(f"{text}.", False)
        self.host.progress(calls, total, f"{text}. {self.why}")


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
