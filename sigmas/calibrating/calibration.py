"""A calibration: sigmas, and the plan of a solver fitted to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from torch import Tensor

from ..checks import Numbers, check_sigmas
from ..noise.noise_schedule import NoiseSchedule
from ..solvers.fitted import Solver
from ..solvers.forecasts import Forecasts
from ..solvers.loop import Callback, ExtraArgs, Model
from ..solvers.plans import Plan
from .report import Report
from .teacher import Teacher


@dataclass(frozen=True)
class Calibration:
    """Takes x at `first_sigma`, scales it by `input_scale`, and runs `plan`.

    `key` says what it was fitted for, where a host knows that, and `about` when and how.
    `teacher` can be passed to `calibrate` again, and is not stored. `motion` is how the
    predictions moved during the fit.
    """

    first_sigma: float
    input_scale: float
    plan: Plan
    flow: bool
    report: Report
    key: Mapping[str, Any] = field(default_factory=dict)
    teacher: Teacher | None = field(default=None, compare=False, repr=False)
    last_sigma: float = 0.0
    forecasts: Forecasts = ()
    about: Mapping[str, Any] = field(default_factory=dict, compare=False)
    motion: tuple[float, ...] = ()

    @classmethod
    def of(cls, solver: Solver, report: Report, teacher: Teacher | None = None) -> Calibration:
        return cls(**vars(solver), report=report, teacher=teacher)

    @property
    def solver(self) -> Solver:
        return Solver(**{part.name: getattr(self, part.name) for part in fields(Solver)})

    @property
    def sigmas(self) -> Tensor:
        """A fresh tensor. The first value scales the noise; the first call may lie below it."""
        return self.solver.sigmas

    def check_sigmas(self, sigmas: Numbers) -> None:
        given, fitted = check_sigmas("sigmas", sigmas), self.sigmas.numpy()
        # Wide enough for sigmas that went through bfloat16.
        if given.shape != fitted.shape or not np.allclose(given, fitted, rtol=5e-3, atol=0):
            shown = ", ".join(f"{sigma:.4g}" for sigma in fitted)
            raise ValueError(
                f"This sampler was calibrated for the sigmas {shown}, and got others. Link the "
                "SIGMAS output that came with the sampler, whole and unchanged."
            )

    def check_schedule(self, schedule: NoiseSchedule) -> None:
        if schedule.flow != self.flow:
            kinds = {True: "a flow model", False: "a diffusion model"}
            raise ValueError(
                f"This calibration is for {kinds[self.flow]}, and the linked one is "
                f"{kinds[schedule.flow]}. Link a model of its kind, or calibrate this one."
            )

    def sample(
        self,
        model: Model,
        x: Tensor,
        sigmas: Numbers,
        extra_args: ExtraArgs = None,
        callback: Callback | None = None,
        disable: bool | None = None,
    ) -> Tensor:
        """k-diffusion's sampler signature, for this calibration's own sigmas."""
        self.check_sigmas(sigmas)
        return self.solver.run(model, x, extra_args, callback, disable)
