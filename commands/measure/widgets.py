"""Names the widget values that the editor saves by position, from the server's node list."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

_NUMBERS, _DYNAMIC = ("INT", "FLOAT", "BOOLEAN"), "COMFY_DYNAMICCOMBO_V3"
_WIDGETS = (*_NUMBERS, _DYNAMIC, "STRING", "COMBO", "COLOR", "BOUNDING_BOX", "CURVE")
_AFTER_GENERATE = ("fixed", "increment", "decrement", "randomize", "increment-wrap")
_PROMPT_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_PROMPT_CHOICE = re.compile(r"(?<!\\)\{((?:\\.|[^{}|\\])*)(?:\|(?:\\.|[^{}\\])*)?\}")

# An input's name, its type, and its options.
Widget = tuple[str, str, dict[str, Any]]


def widget_values(saved: object, definition: Mapping[str, Any], linked: set[str]) -> dict[str, Any]:
    """Raises ValueError if the values do not fit, as when a pack's script adds a widget."""
    values: dict[str, Any] = {}
    waiting = list(saved) if isinstance(saved, list) else []
    by_name = saved if isinstance(saved, dict) else {}
    for name, kind, options in _widgets(definition["input"], values):
        value = waiting.pop(0) if waiting else by_name.get(name)
        if _has_control(name, kind, options) and waiting and waiting[0] in _AFTER_GENERATE:
            del waiting[: 2 if kind == "COMBO" else 1]
        if value is None or name in linked:
            value = _default(kind, options)
        elif kind in _NUMBERS and not isinstance(value, int | float):
            raise ValueError(f"its {name} was saved as {value!r:.40}, which is no {kind}")
        values[name] = value
        if options.get("dynamicPrompts"):
            values[name] = _first_choices(str(value))
    return {name: value for name, value in values.items() if value is not None}


def _widgets(
    declared: Mapping[str, Any], values: Mapping[str, Any], prefix: str = ""
) -> Iterator[Widget]:
    """Lazy, since the value of a dynamic dropdown decides which widgets follow it."""
    inputs = {**declared.get("required", {}), **declared.get("optional", {})}
    for name, (kind, *details) in inputs.items():
        options = dict(details[0]) if details and details[0] else {}
        if isinstance(kind, list):
            kind, options["options"] = "COMBO", kind
        if options.get("forceInput") or not (kind in _WIDGETS or options.get("widgetType")):
            continue
        kind = options.get("widgetType") or kind
        yield prefix + name, kind, options
        for option in options["options"] if kind == _DYNAMIC else ():
            if option["key"] == values[prefix + name]:
                yield from _widgets(option["inputs"], values, f"{prefix}{name}.")


def _has_control(name: str, kind: str, options: Mapping[str, Any]) -> bool:
    is_seed = kind == "INT" and name.rpartition(".")[2] in ("seed", "noise_seed")
    return is_seed or bool(options.get("control_after_generate"))


def _default(kind: str, options: Mapping[str, Any]) -> Any:
    """For an input that is newer than the workflow."""
    first = next(iter(options.get("options") or ()), None)
    empty = {"INT": 0, "FLOAT": 0, "BOOLEAN": False, "STRING": ""}.get(kind)
    return options.get("default", first["key"] if isinstance(first, dict) else first or empty)


def _first_choices(prompt: str) -> str:
    """The editor drops comments and picks one of {a|b} at random. Resuming needs the same one."""
    prompt, count = _PROMPT_COMMENT.sub("", prompt), 1
    while count:
        prompt, count = _PROMPT_CHOICE.subn(r"\1", prompt)
    return re.sub(r"\\([{}|])", r"\1", prompt)
