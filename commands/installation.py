"""What the command line knows of its own installation: the version, and the host that it is in."""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from ..sigmas import Cache

# Links are not followed, since a pack may be linked into its host from elsewhere.
PACK = Path(os.path.abspath(__file__)).parent.parent


def pack_version() -> str:
    """Returns a clone's version from its pyproject.toml, and a wheel's from its metadata."""
    with suppress(FileNotFoundError):
        text = (PACK / "pyproject.toml").read_text("utf-8")
        if found := re.search(r'^version = "(.+)"', text, re.MULTILINE):
            return found[1]
    return version("optimized-sigmas")


def default_cache() -> tuple[Cache, str]:
    """Returns the cache to use without --cache, and a sentence that says whose it is.

    The host is the one whose extension folder holds this pack, or else the working directory.
    """
    folder, whose = None, "Scripts use it. For ComfyUI's or a WebUI's, give --cache FOLDER."
    for place in (PACK.parent, *Path.cwd().parents):
        if place.name == "custom_nodes":
            folder = place.parent / "user" / "__optimized_sigmas"
            whose = "It is this ComfyUI's. If that runs with --user-directory, give --cache FOLDER."
            break
        if place.name == "extensions" and (folder := _webui_cache(place.parent)):
            whose = "It is this WebUI's."
            break
    if os.environ.get("OPTIMIZED_SIGMAS_CACHE"):
        whose = "OPTIMIZED_SIGMAS_CACHE names it."
    return Cache.locate(folder), whose


def _webui_cache(data: Path) -> Path | None:
    """Returns None if this is not a WebUI's data folder, since many programs have `extensions`."""
    if not any((data / name).exists() for name in ("config.json", "webui.py")):
        return None
    chosen = ""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        settings = json.loads((data / "config.json").read_bytes())
        chosen = settings["optimized_sigmas_cache_folder"].strip()
    return data / os.path.expanduser(chosen or "optimized-sigmas")
