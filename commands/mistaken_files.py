"""Recognises the images, workflows and plans that people give to `import` by mistake."""

from __future__ import annotations

import re
from pathlib import Path

# A plan's text starts with its format's version and a dot.
_PLAN = r"\d\.[\w.-]{40}"
_IN_COMFYUI = re.compile(rf"optimized_sigmas\W+[\w:.]+\W+{_PLAN}")
_IN_WEBUI = re.compile(rf"(Speed Up|Calibration) data\W+{_PLAN}")
_ALONE = re.compile(rf"\W*{_PLAN}", re.ASCII)
_IMAGE_OR_VIDEO = re.compile(r"\x89PNG|RIFF|\xff\xd8\xff|\x1aE\xdf\xa3|.{0,4}ftyp", re.DOTALL)
# A PNG has its text before its pixels, and a video may have it after them.
_END_BYTES = 1 << 23
_RIGHT_FORM = (
    "`import` takes the file or text that `optimized-sigmas export` writes on the machine that "
    "learnt it."
)


def advice_on(path: Path) -> str | None:
    """Returns what to do with this file instead of importing it, or None if it is unknown."""
    with path.open("rb") as file:
        content = file.read(_END_BYTES)
        file.seek(max(len(content), path.stat().st_size - _END_BYTES))
        content += file.read(_END_BYTES)
    # Without its zero bytes, UTF-16 reads as ASCII. A WebUI writes that into JPEG and WebP files.
    text = content.replace(b"\0", b"").decode("latin-1")
    if not content:
        return f"{path.name} is empty. {_RIGHT_FORM}"
    if _IN_COMFYUI.search(text):
        use = "open it in ComfyUI, and run it"
    elif _IN_WEBUI.search(text):
        use = "in the WebUI, read its parameters with PNG Info or the paste button"
    elif _ALONE.match(text):
        use = "open the image that it came from in ComfyUI or the WebUI"
    elif _IMAGE_OR_VIDEO.match(text):
        return f"{path.name} is an image or a video. {_RIGHT_FORM}"
    else:
        return None
    return f"{path.name} holds an image's plan, which needs no import: {use}. {_RIGHT_FORM}"
