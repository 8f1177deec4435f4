"""Steps that run no negative prompt, and forecast what it would have added from earlier steps."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from .loop import Model, weighted_sum

# For each step: nothing if it is guided, else the weights on the newest guidance terms.
Forecasts = tuple[tuple[float, ...], ...]
FORECAST_TERMS = 2


@runtime_checkable
class SplitModel(Protocol):
    """A guided model that can leave out its negative pass."""

    def __call__(self, x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor: ...

    def split(
        self, x: Tensor, sigma: Tensor, guided: bool, **extra_args: Any
    ) -> tuple[Tensor, Tensor | None]:
        """If `guided`: the usual prediction, and its excess over the positive prompt's alone.

        Otherwise: the positive prompt's prediction, from one pass, and None.
        """
        ...


def with_forecasts(model: Model, forecasts: Forecasts, mask: Tensor | None = None) -> Model:
    """The model for one run, to be called once for each step, in order."""
    if not any(forecasts):
        return model
    if not isinstance(model, SplitModel):
        raise ValueError(
            "This calibration skips the negative prompt on some steps, so it needs a model with "
            "a `split` method, as it was fitted on. Calibrate this model to get one that does not."
        )
    steps = iter(forecasts)
    earlier: list[Tensor] = []

    def denoise(x: Tensor, sigma: Tensor, **extra_args: Any) -> Tensor:
        forecast = next(steps)
        denoised, added = model.split(x, sigma, not forecast, **extra_args)
        if added is not None:
            earlier[:] = [added if mask is None else added * mask, *earlier][:FORECAST_TERMS]
        if not forecast:
            return denoised
        return weighted_sum((1, *forecast), [denoised, *earlier]).to(denoised.dtype)

    return denoise
