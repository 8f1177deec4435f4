"""Keeps our folders, such as `nodes` and `tools`, from answering anyone else's import."""

from __future__ import annotations

import sys
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]


class _NoModules:
    def find_spec(self, fullname: str, target: object = None) -> None:
        return None


def hide_root() -> None:
    """Forge puts the root back on sys.path after each script, so its finder is replaced too."""
    ours = [entry for entry in sys.path if entry and Path(entry).resolve() == _ROOT]
    sys.path[:] = [entry for entry in sys.path if entry not in ours]
    sys.path_importer_cache.update(dict.fromkeys(ours, _NoModules()))
