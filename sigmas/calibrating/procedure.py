"""A fit from start to end: measure, rehearse, correct on the real model, check."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from ..learning.probe import Spectrum
from .calibration import Calibration
from .check import matched_euler_steps, wins
from .dry_fit import Rehearsal
from .report import CALIBRATED, FREE_PAIR, Report
from .search import outline
from .student import Student
from .task import Task, runs_of
from .teacher import Path, Teacher, measure_path, path_shape, path_sigmas
from .trials import Progress, Runner, Trials


class Paths(Protocol):
    """Long runs that were measured before, by their number. A dict will do."""

    def get(self, run: int, /) -> Path | None: ...

    def __setitem__(self, run: int, path: Path, /) -> None: ...


def fit(task: Task, runner: Runner, paths: Paths, progress: Progress) -> Calibration:
    """`progress` is first told 0 calls, before any run, and then each call."""
    began = time.monotonic()
    known = _usable_paths(task, paths)
    sigmas = next(iter(known.values())).sigmas if known else path_sigmas(task)
    total = (task.runs - len(known)) * (len(sigmas) - 1) + task.short_runs * task.steps
    progress(0, total)
    trials = Trials(task, runner, lambda calls: progress(calls, total))
    for run in range(task.runs):
        if run not in known:
            known[run] = paths[run] = measure_path(trials, run, sigmas)
    teacher = Teacher(task.schedule, task.probe, [known[run] for run in range(task.runs)])

    def checked_error(result_of: Callable[[int], Spectrum]) -> float:
        results = {run: result_of(run) for run in runs_of(task.checked)}
        return float(np.mean([teacher.error(results[noise[0]], noise) for noise in task.checked]))

    student = Student(trials, teacher, outline(task, Rehearsal(teacher, task.fitted)))
    learnt = {run: student.learn(run, task.fitted) for run in runs_of(task.fitted)}
    solver = student.solver
    # In a batch, the checked row has already followed the fitted weights.
    after = checked_error(lambda run: learnt[run] if run in learnt else trials.run(run, solver))
    before = checked_error(lambda run: trials.run(run, task.baseline))
    won = wins(after, before, task.steps)
    if not won:
        solver = task.baseline
    elif task.learns_from_check and checked_error(lambda r: student.learn(r, task.noises)) < after:
        solver = student.solver

    rows = task.shape[0]
    report = Report(
        task.steps,
        CALIBRATED if won else FREE_PAIR,
        {FREE_PAIR: before, CALIBRATED: after},
        matched_euler_steps(task, Rehearsal(teacher, task.checked), after if won else before),
        trials.calls * rows,
        round(time.monotonic() - began, 1),
        FREE_PAIR,
        task.passes * task.steps - solver.skipped_passes,
        (task.passes * trials.calls - trials.skipped_passes) * rows,
        solver.skipped_passes,
    )
    return Calibration.of(solver, report, teacher)


def _usable_paths(task: Task, paths: Paths) -> dict[int, Path]:
    """Those that are long enough for this step count, and share the first one's sigmas."""
    usable: dict[int, Path] = {}
    for run in range(task.runs):
        path = paths.get(run)
        if path is not None and _serves(path, task, usable):
            usable[run] = path
    return usable


def _serves(path: Path, task: Task, others: Mapping[int, Path]) -> bool:
    steps, ends = len(path.sigmas) - 1, (task.baseline.first_sigma, task.baseline.last_sigma)
    return (
        task.effort.accepts_teacher(steps, task.steps)
        and path.probes.shape == path_shape(task, steps)
        and (path.sigmas[0], path.sigmas[-1]) == ends
        and task.windows.met_by(path.sigmas[:-1])
        and all(np.array_equal(path.sigmas, other.sigmas) for other in others.values())
    )
