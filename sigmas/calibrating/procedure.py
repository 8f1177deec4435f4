"""A fit from start to end: measure, fit on the surrogate, correct on the real model, check."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Protocol

import numpy as np

from ..checks import Floats
from .calibration import Calibration
from .dry_fit import DryFit
from .recording import PREDICTION, Trajectory
from .report import CALIBRATED, FREE_PAIR, Report
from .search import outline
from .student import Student
from .task import Task, runs_of
from .teacher import Teacher, measure_path, path_shape, path_sigmas
from .trials import Progress, Ran, Runner, Trials
from .verdict import matched_euler_steps, wins


class Paths(Protocol):
    """Long runs that were measured before, by their number. A dict will do."""

    def get(self, run: int, /) -> Trajectory | None: ...

    def __setitem__(self, run: int, path: Trajectory, /) -> None: ...

    def clear(self) -> None: ...


def fit(task: Task, runner: Runner, paths: Paths, progress: Progress) -> Calibration:
    """`progress` is first told 0 calls, before any run, and then each call."""
    began, known, sigmas = time.monotonic(), _usable_paths(task, paths), path_sigmas(task)
    short_calls, checked_runs = task.short_runs * task.steps, runs_of(task.checked)
    total = task.runs * (len(sigmas) - 1) + short_calls
    progress(0, total)
    trials = Trials(task, runner, lambda calls: progress(calls, total))
    free_run = cache(lambda run: trials.run(run, task.baseline))

    last = checked_runs[-1]
    if last in known and _same_model(known[last], free_run(last)):
        sigmas = known[last].sigmas
        total = (task.runs - len(known)) * (len(sigmas) - 1) + short_calls
    else:
        known = {}
        paths.clear()
    # The last run vouches for the others, so it comes first, unless it needs the first one's image.
    for run in sorted({*range(task.runs)} - {*known}, reverse=not task.latent.continues):
        known[run] = paths[run] = measure_path(trials, run, sigmas)
    teacher = Teacher(task.schedule, task.probe, [known[run] for run in range(task.runs)])
    motions: list[Floats] = []

    def checked_error(result_of: Callable[[int], Ran]) -> float:
        results = {run: result_of(run) for run in checked_runs}
        motions.extend(ran.motion for ran in results.values())
        return float(np.mean([teacher.error(results[n[0]].image, n) for n in task.checked]))

    student = Student(trials, teacher, outline(task, DryFit(teacher, task.fitted)))
    learnt = {run: student.learn(run, task.fitted) for run in runs_of(task.fitted)}
    solver = student.solver
    # In a batch, the checked row has already followed the fitted weights.
    after = checked_error(lambda run: learnt[run] if run in learnt else trials.run(run, solver))
    motion = np.mean([*motions, *(ran.motion for ran in learnt.values())], axis=0)
    before = checked_error(free_run)
    won = wins(after, before, task.steps)
    if not won:
        solver, motion = task.baseline, motions[-1]
    elif task.learns_from_check and checked_error(lambda r: student.learn(r, task.noises)) < after:
        solver = student.solver

    rows, passes = task.latent.shape[0], task.guidance.passes
    dry_fit = DryFit(teacher, task.checked)
    report = Report(
        steps=task.steps,
        winner=CALIBRATED if won else FREE_PAIR,
        errors={FREE_PAIR: before, CALIBRATED: after},
        matched_euler_steps=matched_euler_steps(task, dry_fit, after if won else before),
        evaluations=trials.calls * rows,
        seconds=round(time.monotonic() - began, 1),
        baseline=FREE_PAIR,
        passes=passes * task.steps - solver.skipped_passes,
        cost_passes=(passes * trials.calls - trials.skipped_passes) * rows,
        skipped_passes=solver.skipped_passes,
    )
    usual_motion = tuple(motion.astype(np.float32).tolist())
    return replace(Calibration.of(solver, report, teacher), motion=usual_motion)


def _same_model(path: Trajectory, ran: Ran) -> bool:
    """A stored path is of this prompt, image and graph if their first answers agree."""
    first = path.probes[PREDICTION, 0]
    agrees = np.linalg.norm(ran.first_prediction - first) <= 1e-3 * np.linalg.norm(first)
    return bool(agrees)


def _usable_paths(task: Task, paths: Paths) -> dict[int, Trajectory]:
    """Those that are long enough for this step count, and share the first one's sigmas."""
    usable: dict[int, Trajectory] = {}
    for run in range(task.runs):
        path = paths.get(run)
        if path is not None and _serves(path, task, usable):
            usable[run] = path
    return usable


def _serves(path: Trajectory, task: Task, others: Mapping[int, Trajectory]) -> bool:
    steps, ends = len(path.sigmas) - 1, (task.baseline.first_sigma, task.baseline.last_sigma)
    return (
        task.effort.accepts_teacher(steps, task.steps)
        and path.probes.shape == path_shape(task, steps)
        and (path.sigmas[0], path.sigmas[-1]) == ends
        and task.windows.met_by(path.sigmas[:-1])
        and all(np.array_equal(path.sigmas, other.sigmas) for other in others.values())
    )
