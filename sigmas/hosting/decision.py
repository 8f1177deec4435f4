"""What a calibrated run samples with, and what is made of how the model then behaves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from ..calibrating.calibration import Calibration
from ..calibrating.check import MOST_DRIFT, Motion, drift
from ..learning.soundness import UNSOUND, lands_near
from ..solvers.fitted import Solver
from ..solvers.loop import Callback, ExtraArgs, Model
from ..store.choosing import note_drift
from ..store.sharing import names_a_checkpoint
from .image_plans import save_plan
from .run import Run
from .step_caches import STEP_CACHE, STEP_CACHE_ADVICE, CacheDetector

_DRIFT = "The model behaves unlike it did when it was calibrated, so this image may be off."


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """`calibration` is None if the run falls back, and `note` then says why.

    One that `is_stored` was found in the cache, and can be replaced there.
    """

    run: Run
    solver: Solver
    calibration: Calibration | None = None
    note: str = ""
    is_new: bool = False
    is_stored: bool = False
    is_carried: bool = False

    @property
    def as_run(self) -> Calibration | None:
        """The calibration as it is moved onto this run."""
        found = self.calibration
        if found is None:
            return None
        unmoved = found.solver.calls[1:-1].equal(self.solver.calls[1:-1])
        return replace(found, **vars(self.solver), motion=found.motion if unmoved else ())

    def save_plan(self) -> None:
        if len(self.run.levels) > 1:
            save_plan(self.run, (ran := self.as_run) and replace(ran, motion=()))

    def sample(
        self,
        model: Model,
        x: Tensor,
        extra_args: ExtraArgs = None,
        callback: Callback | None = None,
        disable: bool | None = None,
    ) -> Tensor:
        """The host announces `solver.calls` first."""
        self.save_plan()
        if (calibration := self.as_run) is None:
            return self.solver.run(model, x, extra_args, callback, disable)
        latent = self.run.latent
        motion = Motion(latent.probe)

        def after_call(step: dict[str, Any]) -> None:
            watch.after_call()
            motion.note(step["denoised"])
            if callback is not None:
                callback(step)

        with CacheDetector(self.run.network) as watch:
            x = self.solver.run(
                model, x, extra_args, after_call, disable, mask=latent.covering_mask
            )
        if watch.saw_a_cache:
            warning = f"This image may be off, because {STEP_CACHE}. {STEP_CACHE_ADVICE}."
            self.run.host.tell(warning, True)
        elif not self._is_sound(calibration):
            self.run.host.tell(UNSOUND, True)
        elif drift(motion.curve, calibration.motion) > MOST_DRIFT:
            self._report_drift(calibration)
        return x

    def _is_sound(self, calibration: Calibration) -> bool:
        """The oldest stored ones may have weights so large that they suit their own model alone."""
        if self.is_stored and not names_a_checkpoint(calibration.key):
            return True
        solver, sample = self.solver, partial(self.solver.run, disable=True)
        return lands_near(sample, solver.first_sigma, solver.last_sigma, solver.flow)

    def _report_drift(self, calibration: Calibration) -> None:
        run = self.run
        if self.is_stored and calibration.key != run.setting.key.as_json():
            note_drift(run.host.cache, run.setting, calibration.key)
            run.host.tell(f"{_DRIFT} This setting gets its own calibration next time.", True)
        else:
            run.host.tell(f"{_DRIFT} If the model has changed, calibrate again.", True)
