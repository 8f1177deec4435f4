"""A forecast in the style of Spectrum (Han et al. 2026, arXiv 2603.01623), on the output."""

from __future__ import annotations

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from .taylorseer import Taylor

# The authors' λ.
RIDGE = 0.1


class Chebyshev:
    """Ridge regression of all real outputs on Chebyshev polynomials of the step.

    It has a share of `blend` in the forecast. As the authors advise, the rest is the line through
    the last two outputs.
    """

    def __init__(self, steps: int, degree: int, blend: float) -> None:
        self.basis = chebvander(np.linspace(-1, 1, steps), degree)
        self.blend, self.line = blend, Taylor(1)
        self.outputs: dict[int, Tensor] = {}

    def note(self, step: int, output: Tensor) -> None:
        self.outputs[step] = output
        self.line.note(step, output)

    def at(self, step: int) -> Tensor:
        seen = self.basis[list(self.outputs)]
        damped = seen.T @ seen + RIDGE * np.eye(seen.shape[1])
        weights = torch.tensor(self.basis[step] @ np.linalg.solve(damped, seen.T)).float()
        fitted = torch.tensordot(weights, torch.stack(list(self.outputs.values())), dims=1)
        return torch.lerp(self.line.at(step), fitted, self.blend)
