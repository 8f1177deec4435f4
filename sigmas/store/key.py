"""The key of all that is learnt: a checkpoint, its noise schedule, and a few facts of the run.

Nothing else starts a new fit. The LoRAs and add-ons are noted, so that a fit which was made with a
run's own is preferred, and so that a run which behaves otherwise can be given one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ..steps.windows import Window

Value = TypeVar("Value")
# A key as a file or an image holds it.
StoredKey = Mapping[str, Any]

CALIBRATION, SPEED_UP = "calibration", "speed-up"
# What stands for the noise schedule of every flow model, which is told sigma itself.
FLOW = "flow"
_LARGEST = 1e39


@dataclass(frozen=True, kw_only=True)
class Key:
    """Nothing in a key is rounded, and nearness.py compares two.

    `checkpoint`, `loras` and `noise_schedule` are digests. `shape` has no batch axis, and `mask`
    is the mask's highest value, or 0 if there is none. A speed-up's key has a `sampler` and its
    steps + 1 `sigmas`, and a calibration's has an `effort` and a number of `prompts`.
    """

    checkpoint: str
    noise_schedule: str
    shift: float
    steps: int
    guidance: Mapping[str, float]
    first_sigma: float
    last_sigma: float
    shape: tuple[int, ...]
    mask: float
    continues: bool
    loras: str
    strengths: Mapping[str, float]
    add_ons: tuple[str, ...]
    windows: tuple[Window, ...]
    sampler: str = ""
    sigmas: tuple[float, ...] = ()
    effort: str = ""
    prompts: int = 0

    @property
    def kind(self) -> str:
        return SPEED_UP if self.sampler else CALIBRATION

    @property
    def flow(self) -> bool:
        return self.noise_schedule == FLOW

    def as_json(self) -> dict[str, Any]:
        """Returns the stored form. File names are digests of it, so it must never change."""
        return {name: _as_json(getattr(self, name)) for name in _PARSERS[self.kind]}

    @classmethod
    def parse(cls, stored: StoredKey) -> Key:
        """Checks a stored key, which may hold anything. A ValueError names the faulty field."""
        values = {}
        for name, parse in _PARSERS[SPEED_UP if stored.get("sampler") else CALIBRATION].items():
            try:
                values[name] = parse(stored.get(name))
            except ValueError:
                raise ValueError(f"its setting has no valid {name}") from None
        key = cls(**values)
        if not key.shape:
            raise ValueError("its setting has no valid shape")
        if key.sampler and len(key.sigmas) != key.steps + 1:
            raise ValueError(f"its setting's sigmas do not fit its {key.steps} steps")
        return key


def _as_json(value: object) -> object:
    if isinstance(value, tuple):
        return [_as_json(each) for each in value]
    return dict(value) if isinstance(value, Mapping) else value


def _of_type(kind: type[Value], value: object) -> Value:
    if not isinstance(value, kind):
        raise ValueError
    return value


def _number(value: object, least: float = -_LARGEST) -> float:
    if not (isinstance(value, int | float) and least <= value <= _LARGEST):
        raise ValueError
    return float(value)


def _count(value: object) -> int:
    return int(_number(_of_type(int, value), 0))


def _list_of(parse: Callable[[object], Value], value: object) -> tuple[Value, ...]:
    return tuple(map(parse, _of_type(list, value)))


def _named_numbers(value: object) -> dict[str, float]:
    return {name: _number(number) for name, number in _of_type(dict, value).items()}


def _window(value: object) -> Window:
    high, low = _list_of(_number, value)
    return high, low


_text, _sigma = partial(_of_type, str), partial(_number, least=0)
_SHARED: dict[str, Callable[[object], Any]] = {
    "checkpoint": _text,
    "noise_schedule": _text,
    "shift": _number,
    "steps": _count,
    "guidance": _named_numbers,
    "first_sigma": _sigma,
    "last_sigma": _sigma,
    "shape": partial(_list_of, _count),
    "mask": _number,
    "continues": partial(_of_type, bool),
    "loras": _text,
    "strengths": _named_numbers,
    "add_ons": partial(_list_of, _text),
    "windows": partial(_list_of, _window),
}
_PARSERS: dict[str, dict[str, Callable[[object], Any]]] = {
    CALIBRATION: _SHARED | {"effort": _text, "prompts": _count},
    SPEED_UP: _SHARED | {"sampler": _text, "sigmas": partial(_list_of, _sigma)},
}
