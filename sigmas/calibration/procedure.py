"""Calibration from start to end: teacher, search, check."""

from __future__ import annotations

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from ..checks import check_integer, check_number, check_sigma
from ..noise_schedule import NoiseSchedule
from ..sampling import ExtraArgs, Model
from ..schedule import check_schedule
from .check import matched_euler_steps, mean_error, pick_winner, uncalibrated_plans
from .effort import EFFORTS, MAX_CALIBRATED_STEPS, effort_named
from .metered import MeteredModel, Progress
from .rehearsal import Rehearsal
from .report import CALIBRATED, EULER, Report
from .result import Calibration
from .search import Family, refine, rehearse
from .student import Student
from .teacher import Teacher, path_bytes, run_teacher

MEMORY_CAP = 1 << 30


@torch.inference_mode()
def calibrate(
    model: Model | Sequence[Model],
    noise: Tensor,
    schedule: NoiseSchedule,
    steps: int,
    *,
    effort: str = "default",
    denoise: float = 1.0,
    first_sigma: float | None = None,
    batch_size: int | None = None,
    extra_args: ExtraArgs = None,
    progress: Progress | None = None,
    teacher: Teacher | None = None,
    device: torch.device | str | None = None,
    memory_cap: int = MEMORY_CAP,
) -> Calibration:
    """Fits sigmas and solver weights to a long run of `model`, by forward calls alone.

    `noise` holds at least two start latents, scaled to the first sigma. That is `first_sigma`,
    or else the one that `optimize_sigmas` starts at for this `denoise`. Several models are
    several prompts. docs/api.md describes the other arguments.
    """
    began = time.monotonic()
    check_schedule(schedule)
    steps = check_integer("steps", steps, 1, MAX_CALIBRATED_STEPS)
    chosen = effort_named(effort)
    first = _first_sigma(schedule, steps, denoise, first_sigma)
    _check_noise(noise)
    teacher_steps = chosen.teacher_steps(steps)
    noise_bytes = path_bytes(noise, teacher_steps)
    memory_cap = check_integer("memory_cap", memory_cap, 2 * noise_bytes, 1 << 50)
    count = min(len(noise), chosen.noises, memory_cap // noise_bytes)
    fitted = range(count - max(1, count * chosen.checked_noises // chosen.noises))
    checked = range(len(fitted), count)
    metered = MeteredModel(
        model if isinstance(model, Sequence) else [model],
        noise.device if device is None else torch.device(device),
        count if batch_size is None else check_integer("batch_size", batch_size, 1, 1 << 20),
        chosen.budget(steps),
        extra_args,
        progress,
    )
    noise = noise[:count].cpu()

    if teacher is None or not teacher.serves(schedule, noise, first, steps):
        teacher = run_teacher(
            metered.on_noises(range(count)), noise, schedule, first, teacher_steps
        )
    plans = uncalibrated_plans(schedule, first, steps)
    for_search = metered.budget - (len(plans) + 1) * steps * len(checked)
    family = Family(teacher, steps, from_pure_noise=first >= schedule.sigma_max * (1 - 1e-5))
    reuse_bytes = max(0, memory_cap - teacher.path.nbytes)
    fit = refine(
        family,
        Student(metered.on_noises(fitted), noise[: len(fitted)], teacher, reuse_bytes),
        rehearse(family, Rehearsal(teacher, fitted)),
        lambda: for_search - metered.evaluations,
    )

    plans[CALIBRATED] = fit.plan
    scales = dict.fromkeys(plans, 1.0) | {CALIBRATED: fit.input_scale}
    unseen, unseen_model = noise[checked.start :], metered.on_noises(checked)
    errors = {
        name: mean_error(unseen_model, unseen * scales[name], plan, teacher, checked)
        for name, plan in plans.items()
    }
    winner = pick_winner(errors, steps)
    matched = matched_euler_steps(errors[EULER], errors[winner], steps)
    seconds = round(time.monotonic() - began, 1)
    report = Report(steps, winner, errors, matched, metered.evaluations, seconds)
    return Calibration(first, scales[winner], plans[winner], schedule.flow, report, teacher=teacher)


def _first_sigma(schedule: NoiseSchedule, steps: int, denoise: float, given: float | None) -> float:
    denoise = check_number("denoise", denoise, 0, 1)
    if denoise == 0:
        raise ValueError("denoise is 0, which leaves no steps to calibrate; raise it.")
    if given is None:
        return schedule.start_sigma(steps, denoise)
    given = check_sigma("first_sigma", given, schedule.flow)
    return torch.tensor(given, dtype=torch.float32, device="cpu").item()


def _check_noise(noise: Tensor) -> None:
    if not isinstance(noise, Tensor) or not noise.is_floating_point() or noise.ndim < 2:
        raise ValueError("noise must be a floating-point tensor of start latents, as (rows, ...).")
    if len(noise) < 2 or noise.numel() == 0:
        raise ValueError(
            f"noise has shape {tuple(noise.shape)}. Calibration needs at least 2 start latents, "
            f"one to fit and one to check; the default effort uses {EFFORTS['default'].noises}."
        )
    if not all(torch.isfinite(row).all() for row in noise):
        raise ValueError("noise holds NaN or infinity; pass finite start latents.")
