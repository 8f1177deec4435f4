"""JSON as people edit it by hand."""

from __future__ import annotations

import json
import re
from typing import Any

# A string is matched whole, so that a comma in it stays.
_STRING_OR_LAST_COMMA = re.compile(r'("[^"\\]*(?:\\.[^"\\]*)*"?)|,(?=\s*[\]}])', re.DOTALL)


def read_json(text: str) -> Any:
    """Allows a comma after the last value, and line breaks in a string. Errors keep their place."""
    return json.loads(_STRING_OR_LAST_COMMA.sub(lambda m: m[1] or " ", text), strict=False)
