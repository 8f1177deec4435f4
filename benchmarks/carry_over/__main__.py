"""Writes its table in docs/benchmarks.md. With --tuning, prints the figures that set limits."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache

import numpy as np
import torch

from optimized_sigmas.sigmas import Calibration
from optimized_sigmas.sigmas.calibrating.check import MOST_DRIFT, drift

from ..judges.scorebook import SCORES, Scorebook, product_version
from ..models.subject import Subject
from ..models.zoo import GUIDANCE_DISTILLED, RECIPES
from ..reports.tables import LEVEL, geometric_mean, publish, ratios, table
from ..tuning import books
from .changes import CHANGES, DISTILLING, changes_for
from .rig import SEEDS, Rig

CALIBRATED_STEPS = 6
REPORTED = (
    Subject(RECIPES["cifar-eps"], 5),
    Subject(RECIPES["cifar-latent-flow"], 3),
    Subject(GUIDANCE_DISTILLED, 1),
)
TUNING = (
    Subject(RECIPES["tuning-eps"], 5),
    Subject(RECIPES["tuning-eps"], 1),
    Subject(replace(RECIPES["tuning-flow"], shift=3.0), 3),
    Subject(replace(RECIPES["tuning-flow"], shift=3.0), 1),
)
_TUNING_SEEDS = books.SEEDS[:9]
_LIMITS = (0.4, 0.5, 0.6, 0.7, 0.8, 1.0)
_DENOISES = (0.3, 0.4, 0.5, 0.6, 0.7)


@dataclass(frozen=True, kw_only=True)
class Carried:
    """Paired errors. They are over the free pair's.

    `drifts` has one for each calibrated render.
    """

    carried: float
    anew: float
    drifts: list[float]


@cache
def _calibration(rig: Rig) -> Calibration:
    return rig.calibration()


def _measure(rig: Rig, change: str) -> Carried:
    changed = CHANGES[change](rig)
    calibration, goal = _calibration(rig), changed.converged()
    free, calibrated = changed.free().error(goal), changed.calibrated(calibration)
    return Carried(
        carried=calibrated.error(goal) / free,
        anew=changed.calibrated(changed.calibration()).error(goal) / free,
        drifts=[drift(curve, calibration.motion) for curve in calibrated.curves],
    )


def measured(subjects: Sequence[Subject], seeds: range) -> dict[str, list[Carried]]:
    found: dict[str, list[Carried]] = {change: [] for change in CHANGES}
    version = product_version()
    for subject in subjects:
        book = Scorebook(subject.recipe, SCORES / "carry-over", seeds)
        rig = Rig(subject=subject, steps=CALIBRATED_STEPS, seeds=seeds)
        for change in changes_for(subject):
            key = f"{version} cfg {subject.guidance:g}: {change}"
            values = book.remember(key, lambda r=rig, c=change: asdict(_measure(r, c)))  # type: ignore[misc]
            found[change].append(Carried(**values))
    return found


def carry_over(found: dict[str, list[Carried]], limits: Sequence[float]) -> str:
    rows = []
    for change, cells in found.items():
        values = [(each.carried, each.anew) for each in cells]
        drifts = np.concatenate([each.drifts for each in cells])
        alarms = (f"{(drifts > limit).sum()}/{len(drifts)}" for limit in limits)
        errors = (ratios([each], LEVEL) for each in geometric_mean(np.array(values)))
        rows.append([change, *errors, *alarms])
    names = ["alarms"] if len(limits) == 1 else [f"over {limit}" for limit in limits]
    return table(["change", "kept", "calibrated anew", *names], rows)


def moved(subjects: Sequence[Subject]) -> str:
    """A calibration from the row's denoise, moved onto the column's: error over the free pair's."""
    errors = np.ones((len(subjects), len(_DENOISES), len(_DENOISES)))
    for subject, found in zip(subjects, errors, strict=True):
        whole = Rig(subject=subject, steps=CALIBRATED_STEPS, seeds=_TUNING_SEEDS).redrawing(1.0)
        rigs = [whole.redrawing(denoise) for denoise in _DENOISES]
        calibrations = [rig.calibration() for rig in rigs]
        for column, rig in enumerate(rigs):
            free = rig.free().error(goal := rig.converged())
            found[:, column] = [rig.calibrated(each).error(goal) / free for each in calibrations]
    rows = zip(_DENOISES, geometric_mean(errors), strict=True)
    return table(
        ["denoise", *map(str, _DENOISES)], ([d, *map("{:.2f}".format, e)] for d, e in rows)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true")
    torch.set_num_threads(1)
    if parser.parse_args().tuning:
        print(f"Set MOST_DRIFT between the alarms of {DISTILLING} and those of the rest.")
        print(carry_over(measured(TUNING, _TUNING_SEEDS), _LIMITS), flush=True)
        print(f"\nKeep NEAR_ENDS well inside the ratios under 1.\n{moved(TUNING)}")
    else:
        publish({"carry_over": carry_over(measured(REPORTED, SEEDS), [MOST_DRIFT])}, to_docs=True)


if __name__ == "__main__":
    main()
