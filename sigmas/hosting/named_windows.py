"""Finds the range of sigma in which a patch acts, from the names of the numbers that it holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

from ..steps.windows import Window

_ENDS = (("start", "end"), ("hi", "lo"), ("high", "low"), ("max", "min"))


def named_windows(
    numbers: Mapping[str, float], to_sigma: Callable[[float], float]
) -> Iterator[Window]:
    """From pairs such as sigma_start and sigma_end, or start_percent and end_percent."""
    for name, value in numbers.items():
        words = name.lower().split("_")
        for first, last in _ENDS:
            twin = "_".join(last if word == first else word for word in words)
            if first not in words or twin not in numbers:
                continue
            if "sigma" in words:
                yield value, numbers[twin]
            elif {"percent", "at"} & {*words} and 0 <= value <= numbers[twin] <= 1:
                yield to_sigma(value), to_sigma(numbers[twin])
