"""A benchmark model in the least host, so that it is fitted and served as a user's model is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas import Cache, Calibration, hosting
from optimized_sigmas.sigmas.calibrating.check import Motion
from optimized_sigmas.sigmas.noise.noise_schedule import signal_level
from optimized_sigmas.sigmas.solvers.fitted import Solver
from optimized_sigmas.sigmas.solvers.stand_in import StandIn

from ..models.subject import FITTED_CLASS, Denoiser, Subject, unfitted_class

# From the guided prediction and that of the positive prompt alone to the patched one.
Patch = Callable[[Tensor, Tensor], Tensor]
SEEDS = range(1000, 1009)
_CONVERGED_STEPS = 48


@dataclass(frozen=True)
class Images:
    """One for each seed, and the curve by which the check would judge each at batch 1."""

    pixels: Tensor
    curves: list[list[float]]

    def error(self, target: Images) -> float:
        return float((self.pixels - target.pixels).square().flatten(1).mean(dim=1).sqrt().mean())


@dataclass(frozen=True, kw_only=True)
class Rig:
    """`patcher` stands in for the subject's own. Below `denoise` 1, each seed redraws an image."""

    subject: Subject
    steps: int
    patcher: Any = None
    patch: Patch | None = None
    denoise: float = 1.0
    originals: Tensor | None = None
    seeds: Sequence[int] = SEEDS

    def but(self, **changes: Any) -> Rig:
        return replace(self, **changes)

    @property
    def sigmas(self) -> Tensor:
        """Those of `simple`, from the level that `denoise` names."""
        table = self.subject.schedule.table
        levels = len(table) * (1 - self.denoise + self.denoise * np.arange(self.steps) / self.steps)
        return torch.tensor([*table[(levels + 1e-6).astype(int)], 0], dtype=torch.float32)

    def run(self, folder: str = "unused") -> hosting.Run:
        cfg = self.subject.guidance
        return hosting.Run(
            host=hosting.Host(cache=Cache(Path(folder)), tell=lambda *_: None),
            identify=lambda: hosting.Identity(
                name=self.subject.recipe.name, checkpoint="benchmark"
            ),
            schedule=self.subject.schedule,
            sigmas=self.sigmas,
            latent=hosting.Latent(shape=tuple(self.subject.noise([0]).shape)),
            guidance=hosting.Guidance(
                scales={"cfg": cfg},
                strongest=cfg,
                passes=1 + (cfg != 1),
                can_split=cfg != 1 and not self.patch,
            ),
        )

    @torch.inference_mode()
    def calibration(self) -> Calibration:
        def trial(asked: hosting.Trial) -> None:
            asked.loop(self._model([FITTED_CLASS]), self._start([asked.seed], [FITTED_CLASS]), None)

        with TemporaryDirectory() as folder:
            calibration = hosting.decide(self.run(folder), trial).calibration
        assert calibration is not None
        return calibration

    def calibrated(self, calibration: Calibration) -> Images:
        return self.solved(hosting.use_given(self.run(), calibration).solver)

    def free(self) -> Images:
        return self.solved(hosting.free_solver(self.run()))

    def converged(self) -> Images:
        return self.but(steps=_CONVERGED_STEPS).free()

    def solved(self, solver: Solver) -> Images:
        predictions: list[Tensor] = []
        with torch.inference_mode():
            start, model = self._start(self.seeds, self._prompts), self._model(self._prompts)
            x = solver.run(model, start, None, lambda s: predictions.append(s["denoised"]), True)
        return self._images(x, predictions)

    def redrawing(self, denoise: float) -> Rig:
        """Its originals are an image of each prompt."""
        originals, prompts = self.originals, range(10)
        if originals is None:
            with torch.inference_mode():
                solver = hosting.free_solver(self.but(steps=12).run())
                start = self._start(prompts, prompts)
                originals = solver.run(self._model(prompts), start, disable=True)
        return self.but(denoise=denoise, originals=originals)

    @property
    def _prompts(self) -> list[int]:
        return [unfitted_class(seed) for seed in self.seeds]

    def _model(self, prompts: Sequence[int]) -> Any:
        subject, patch = self.subject, self.patch
        model = Denoiser(
            self.patcher or subject.patcher, subject.context(prompts), subject.guidance
        )

        def patched(x: Tensor, sigma: Tensor, **_: object) -> Tensor:
            guided, added = model.split(x, sigma, True)
            return patch(guided, guided if added is None else guided - added) if patch else guided

        return StandIn(model, patched) if patch else model

    def _start(self, seeds: Sequence[int], prompts: Sequence[int]) -> Tensor:
        sigma = float(self.sigmas[0])
        x = self.subject.start(seeds, sigma)
        if self.denoise == 1 or self.originals is None:
            return x
        signal = float(signal_level(sigma, self.subject.schedule.flow))
        return x + signal * self.originals[list(prompts)]

    def _images(self, x: Tensor, predictions: Sequence[Tensor]) -> Images:
        probe = self.run().latent.probe
        motions = [Motion(probe) for _ in x]
        for prediction in predictions:
            for motion, row in zip(motions, prediction, strict=True):
                motion.note(row)
        return Images(self.subject.decode(x), [motion.curve for motion in motions])
