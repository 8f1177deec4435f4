"""Input declarations in ComfyUI's classic schema, which every version reads. Each has a tooltip."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..sigmas.checks import MAX_STEPS

DEFAULT_STEPS = 8
STEPS_ADVICE = f"Start at {DEFAULT_STEPS}, and raise it if the image falls short."

Input = tuple[Any, dict[str, Any]]
Inputs = dict[str, dict[str, Input]]


def aliases(*own: str) -> list[str]:
    """A node's SEARCH_ALIASES: the words that people type for the whole pack, and its own."""
    return ["scheduler", "steps", "fast", "AYS", "sigmas", *own]


def link(kind: str, tooltip: str) -> Input:
    return kind, {"tooltip": tooltip}


def choice(options: Iterable[str], tooltip: str, default: str | None = None) -> Input:
    return list(options), {"tooltip": tooltip} | ({"default": default} if default else {})


def integer(default: int, lowest: int, highest: int, tooltip: str) -> Input:
    return "INT", {"default": default, "min": lowest, "max": highest, "tooltip": tooltip}


def number(default: float, lowest: float, highest: float, step: float, tooltip: str) -> Input:
    limits = {"min": lowest, "max": highest, "step": step}
    return "FLOAT", {"default": default, **limits, "tooltip": tooltip}


def text(default: str, tooltip: str, *, multiline: bool = False) -> Input:
    return "STRING", {"default": default, "multiline": multiline, "tooltip": tooltip}


def steps(default: int = DEFAULT_STEPS, highest: int = MAX_STEPS) -> Input:
    return integer(default, 1, highest, f"One model call each. {STEPS_ADVICE}")


def denoise() -> Input:
    return number(1.0, 0.0, 1.0, 0.01, "Below 1 for img2img. All the steps still run.")
