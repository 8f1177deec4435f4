"""An object that a sampler takes for its model."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .loop import Model


class StandIn:
    """Calls go to `answer`. Attributes are read, set and deleted on `model`, as samplers expect."""

    def __init__(self, model: Model, answer: Model) -> None:
        vars(self).update(_model=model, _answer=answer)

    def __call__(self, *arguments: Any, **named: Any) -> Tensor:
        return self._answer(*arguments, **named)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Lets a sampler's `isinstance` see the model."""
        return vars(self)["_model"].__class__

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["_model"], name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._model, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._model, name)
