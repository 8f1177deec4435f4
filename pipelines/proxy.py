"""An object that passes for another in all but a few attributes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


class Proxy:
    """Reading an attribute of `target` through it gives `swap(name, value)`.

    That goes for `__class__` and `__dict__` too, so `isinstance` and copies see the target.
    """

    def __init__(self, target: Any, swap: Callable[[str, Any], Any]) -> None:
        object.__setattr__(self, "parts", (target, swap))

    @classmethod
    def with_method(cls, target: Any, method: str, replacement: Callable[..., Any]) -> Proxy:
        return cls(target, lambda name, value: replacement if name == method else value)

    def __getattribute__(self, name: str) -> Any:
        return object.__getattribute__(self, "parts")[1](name, getattr(_target(self), name))

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__call__(*args, **kwargs)  # the target's, or its replacement

    def __setattr__(self, name: str, value: object) -> None:
        setattr(_target(self), name, _target(value) if type(value) is Proxy else value)

    def __delattr__(self, name: str) -> None:
        delattr(_target(self), name)

    def __bool__(self) -> bool:
        return bool(_target(self))

    def __len__(self) -> int:
        return len(_target(self))

    def __getitem__(self, key: object) -> Any:
        return _target(self)[key]


def _target(proxy: object) -> Any:
    return object.__getattribute__(proxy, "parts")[0]
