"""The user's model as calibration calls it: in small batches, counted and checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..sampling import ExtraArgs, Model

Progress = Callable[[int, int], object]


class CalibrationError(RuntimeError):
    """The model failed during calibration. Nothing was stored."""


class MeteredModel:
    """Latents wait on the CPU, and visit the device one batch at a time.

    With several models, one for each prompt, noise i belongs to model i modulo their number.
    """

    def __init__(
        self,
        models: Sequence[Model],
        device: torch.device,
        batch_size: int,
        budget: int,
        extra_args: ExtraArgs,
        progress: Progress | None,
    ) -> None:
        if not models or not all(map(callable, models)):
            raise ValueError("model must be a function model(x, sigma), or a list of them.")
        self.models, self.device, self.batch_size = models, device, batch_size
        self.budget, self.extra_args, self.progress = budget, extra_args or {}, progress
        self.evaluations = 0

    def on_noises(self, numbers: range) -> Model:
        """A denoiser for latents on the CPU whose rows descend from these noises."""

        def denoise(x: Tensor, sigma: Tensor) -> Tensor:
            denoised = torch.empty_like(x)
            for index, model in enumerate(self.models):
                rows = [row for row, n in enumerate(numbers) if n % len(self.models) == index]
                for first in range(0, len(rows), self.batch_size):
                    batch = rows[first : first + self.batch_size]
                    denoised[batch] = self._call(model, x[batch], sigma[batch]).to(denoised)
            return denoised

        return denoise

    def _call(self, model: Model, x: Tensor, sigma: Tensor) -> Tensor:
        try:
            denoised = model(x.to(self.device), sigma.to(self.device), **self.extra_args)
        except (RuntimeError, MemoryError) as error:
            memory = isinstance(error, MemoryError | torch.cuda.OutOfMemoryError)
            if memory or "out of memory" in str(error) or "allocate memory" in str(error):
                raise CalibrationError(
                    f"The model ran out of memory during calibration, on a batch of {len(x)}. "
                    "Use a smaller latent or batch. Nothing was saved."
                ) from error
            raise
        if denoised.shape != x.shape:
            raise CalibrationError(
                f"The model returned shape {tuple(denoised.shape)} for a latent of shape "
                f"{tuple(x.shape)}. It must return the denoised latent, for any number of rows."
            )
        if not torch.isfinite(denoised).all():
            raise CalibrationError(
                f"The model returned NaN or infinity at sigma {float(sigma[0]):g} during "
                "calibration. Check that it renders with euler, and try a higher precision or "
                "lower guidance. Nothing was saved."
            )
        self.evaluations += len(x)
        if self.progress is not None:
            self.progress(self.evaluations, self.budget)
        return denoised
