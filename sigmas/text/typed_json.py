"""JSON as people edit it by hand."""

from __future__ import annotations

import json
import re
from typing import Any

# A string is matched whole, so that what it holds stays.
_STRING = r'("[^"\\]*(?:\\.[^"\\]*)*"?)'
_REMARK = re.compile(rf"{_STRING}|//[^\n]*|```[a-z]*", re.DOTALL)
_LAST_COMMA = re.compile(rf"{_STRING}|,(?=\s*[\]}}])", re.DOTALL)


def read_json(text: str) -> Any:
    """Allows comments, a code fence, a comma after the last value, and line breaks in a string."""
    for extra in (_REMARK, _LAST_COMMA):
        # Blanked, so that an error keeps its place.
        text = extra.sub(lambda found: found[1] or " " * len(found[0]), text)
    return json.loads(text, strict=False)
