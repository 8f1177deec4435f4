"""A picture on a node."""

from __future__ import annotations

import uuid
from pathlib import Path
from typing import Any

import folder_paths
from PIL import Image


def shown(picture: Image.Image) -> dict[str, Any]:
    """The `ui` part of a node's answer."""
    path = Path(folder_paths.get_temp_directory()) / f"optimized_sigmas_{uuid.uuid4().hex}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.save(path)
    return {"images": [{"filename": path.name, "subfolder": "", "type": "temp"}]}
