"""Text files that users hand us."""

from __future__ import annotations

from pathlib import Path

import torch

from ..noise.noise_schedule import NoiseSchedule
from ..text.lists import MAX_TEXT_LENGTH, decode_text, parse_sigmas


def read_text(path: str | Path) -> str:
    """Enough of a file to tell whether it is over the limit."""
    with Path(path).open("rb") as file:
        return decode_text(file.read(4 * (MAX_TEXT_LENGTH + 2)))


def read_sigmas(
    path: str | Path, schedule: NoiseSchedule | None = None, values: str = "sigmas"
) -> torch.Tensor:
    """`parse_sigmas` on a file, which a refusal names."""
    try:
        return parse_sigmas(read_text(path), schedule, values)
    except ValueError as error:
        raise ValueError(f"Cannot read sigmas from {Path(path).name}. {error}") from error
