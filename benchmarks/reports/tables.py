"""Markdown tables, and putting them into docs/benchmarks.md between its markers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from tools.hosts import ROOT

from ..judges.metrics import Score

PAGE = ROOT / "docs" / "benchmarks.md"
# Limits for `ratios` that mark every loss.
LEVEL = (1.005,) * 4


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines: list[Sequence[object]] = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def sized(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def _digits(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def with_intervals(score: Score) -> str:
    """Each measure, and half its 95% interval as a share of it."""
    pairs = zip(score.values, score.errors, strict=True)
    return " / ".join(f"{_digits(value, 2)}±{196 * error / value:.0f}%" for value, error in pairs)


def marked(text: str, is_a_miss: object) -> str:
    return f"**{text}**" if is_a_miss else text


def ratios(values: Iterable[float], limits: Sequence[float] = ()) -> str:
    """A ratio above its limit is a loss or a missed target, and is set in bold."""
    pairs = zip(values, chain(limits, repeat(np.inf)), strict=False)
    return "/".join(marked(f"{v:.2f}", v > limit) for v, limit in pairs)


def geometric_mean(rows: Iterable[np.ndarray]) -> np.ndarray:
    return np.exp(np.log(list(rows)).mean(axis=0))


def publish(sections: Mapping[str, str], *, to_docs: bool, path: Path = PAGE) -> None:
    for name, content in sections.items():
        print(f"\n## {name}\n\n{content}")
    if not to_docs:
        return
    page = path.read_text(encoding="utf-8")
    for name, content in sections.items():
        before, _, after = re.split(f"(<!-- {name} -->\n.*?<!-- end -->)", page, flags=re.DOTALL)
        page = f"{before}<!-- {name} -->\n{content}\n<!-- end -->{after}"
    path.write_text(page, encoding="utf-8")
