"""`calibrate`, for scripts: a plain function is the host, and each start latent is a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..checks import check_integer, check_number, check_sigma, is_out_of_memory
from ..learning.probe import Latent
from ..noise.noise_schedule import NoiseSchedule
from ..solvers.forecasts import SplitModel
from ..solvers.loop import ExtraArgs, Model
from ..steps.free_pair import uncalibrated_solver
from ..steps.optimized import check_schedule
from .calibration import Calibration
from .effort import MAX_CALIBRATED_STEPS, effort_named
from .procedure import fit
from .recording import STATE, Trajectory
from .task import Guidance, Task
from .teacher import Teacher, path_shape
from .trials import CalibrationError, Progress, Trial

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
    guidance: float | None = None,
) -> Calibration:
    """Fits sigmas and solver weights to a long run of `model`, by forward calls alone.

    `noise` holds at least two start latents, scaled to the first sigma. That is `first_sigma`,
    or else the one that `optimize_sigmas` starts at for this `denoise`. Several models are
    several prompts. docs/api.md describes the other arguments.
    """
    check_schedule(schedule)
    steps = check_integer("steps", steps, 1, MAX_CALIBRATED_STEPS)
    chosen = effort_named(effort)
    first = _first_sigma(schedule, steps, denoise, first_sigma)
    _check_noise(noise)
    models = model if isinstance(model, Sequence) else [model]
    if not models or not all(map(callable, models)):
        raise ValueError("model must be a function model(x, sigma), or a list of them.")
    if batch_size is not None:
        check_integer("batch_size", batch_size, 1, 1 << 20)
    splits = guidance != 1 and all(isinstance(each, SplitModel) for each in models)
    task = Task(
        schedule=schedule,
        baseline=uncalibrated_solver(schedule, np.linspace(first, 0, steps + 1), guidance),
        effort=chosen,
        latent=Latent(shape=(1, *noise.shape[1:])),
        guidance=Guidance(strongest=guidance, passes=2 if splits else 0, can_split=splits),
        prompts=len(models),
    )
    path_bytes = 4 * int(np.prod(path_shape(task, chosen.teacher_steps(steps))))
    memory_cap = check_integer("memory_cap", memory_cap, 2 * path_bytes, 1 << 50)
    task = replace(task, most_runs=min(len(noise), memory_cap // path_bytes))

    def run(trial: Trial) -> None:
        x = noise[trial.number, None].to(noise.device if device is None else device)
        try:
            trial.loop(models[trial.prompt], x, extra_args)
        except (RuntimeError, MemoryError) as error:
            if is_out_of_memory(error):
                message = "The model ran out of memory during calibration. Use a smaller latent."
                raise CalibrationError(message) from error
            raise

    def report(calls: int, total: int) -> None:
        if progress is not None and calls:
            progress(calls, total)

    paths = _paths_from(teacher, task, noise)
    result = fit(task, run, paths, report)
    reused = teacher is not None and list(teacher.paths) == list(paths.values())
    return replace(result, teacher=teacher) if reused else result


def _paths_from(teacher: Teacher | None, task: Task, noise: Tensor) -> dict[int, Trajectory]:
    """Those of an earlier teacher that began at these start latents."""
    if teacher is None or teacher.schedule != task.schedule:
        return {}
    return {
        run: path
        for run, (path, start) in enumerate(zip(teacher.paths, noise, strict=False))
        if np.array_equal(path.probes[STATE, 0], task.probe(start[None]))
    }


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
            "one to fit and one to check."
        )
    if not all(torch.isfinite(row).all() for row in noise):
        raise ValueError("noise holds NaN or infinity; pass finite start latents.")
