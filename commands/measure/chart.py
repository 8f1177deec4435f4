"""Error against passes, as SVG."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from .markup import tag
from .results import Result

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = {
    "yours": "#d55e00",
    "speed_up": "#cc79a7",
    "calibrated": "#0072b2",
    "optimized": "#56b4e9",
    "paper": "#e69f00",
    "stock": "#888888",
    "cache": "#009e73",
}
_LEGEND = {
    "speed_up": "Speed Up",
    "optimized": "optimized_robust",
    "paper": "the paper's pair",
    "yours": "your settings",
    "stock": "stock pairs",
    "cache": "step caches",
}
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 560, 16, 290
_LEAST_ERROR = 0.1


def chart(results: Sequence[Result]) -> Element:
    shown = [result for result in results if result.method.kind in COLOURS]
    powers = [math.log2(max(result.score.error, _LEAST_ERROR)) for result in shown]
    low, high = math.floor(min(powers)), math.floor(max(powers)) + 1
    spacing = max(1, math.ceil(max(result.score.passes for result in shown) * 1.05 / 8))

    def x(passes: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * passes / (8 * spacing), 1)

    def y(power: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * (power - low) / (high - low), 1)

    parts = [
        tag("text", "passes", x=(_LEFT + _RIGHT) / 2, y=_BOTTOM + 38, text_anchor="middle"),
        tag("text", "error", transform=f"translate(14 {_BOTTOM // 2 + 24}) rotate(-90)"),
    ]
    for passes in range(0, 9 * spacing, spacing):
        parts.append(tag("line", x1=x(passes), x2=x(passes), y1=_TOP, y2=_BOTTOM))
        parts.append(tag("text", str(passes), x=x(passes), y=_BOTTOM + 18, text_anchor="middle"))
    for tick in range(low, high + 1):
        parts.append(tag("line", x1=_LEFT, x2=_RIGHT, y1=y(tick), y2=y(tick)))
        parts.append(tag("text", f"{2**tick:.3g}", x=_LEFT - 6, y=y(tick) + 4, text_anchor="end"))

    curves, dots = defaultdict(list), []
    for result, power in zip(shown, powers, strict=True):
        method, across, up = result.method, x(result.score.passes), y(power)
        curve = method.kind, method.sampler, method.scheduler, method.cache, method.max_error
        curves[curve].append(f"{across},{up}")
        colour = COLOURS[method.kind]
        dots.append(tag("circle", tag("title", method.name), cx=across, cy=up, r=5, fill=colour))
    for (kind, *_), points in curves.items():
        parts.append(tag("polyline", points=" ".join(points), stroke=COLOURS[kind], fill="none"))
    parts += reversed(dots)  # ours on top
    for row, (name, colour) in enumerate(COLOURS.items()):
        parts.append(tag("circle", cx=_RIGHT + 24, cy=_TOP + 8 + 22 * row, r=5, fill=colour))
        parts.append(tag("text", _LEGEND.get(name, name), x=_RIGHT + 36, y=_TOP + 12 + 22 * row))
    return tag("svg", *parts, viewBox="0 0 730 335", role="img", aria_label="Error against passes")
