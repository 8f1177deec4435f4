"""The same solver form fitted by gradients through the model, to show what having none costs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

from optimized_sigmas.sigmas import Calibration
from optimized_sigmas.sigmas.calibration.teacher import run_teacher
from optimized_sigmas.sigmas.solvers import Step

from .subject import Subject

NOISES, TEACHER_STEPS, UPDATES, BATCH = 32, 32, 120, 4


def evaluations(steps: int) -> int:
    """Forward passes. Those of the updates have a backward pass each as well."""
    return NOISES * TEACHER_STEPS + UPDATES * BATCH * steps


def _smooth_timestep(sampling: Any, flow: bool) -> Any:
    """The host rounds sigma to a timestep, which has no gradient; this interpolates."""
    if flow:
        return sampling.timestep

    def timestep(sigma: Tensor) -> Tensor:
        levels = sampling.log_sigmas
        above = torch.searchsorted(levels, sigma.log().detach()).clamp(1, len(levels) - 1)
        return above - (levels[above] - sigma.log()) / (levels[above] - levels[above - 1])

    return timestep


def fit_by_gradients(subject: Subject, start: Calibration) -> Calibration:
    """Adam on every weight and sigma at once, from `start`, with the same class and error."""
    schedule, model = subject.schedule, subject.denoiser([0])
    noise = subject.start(range(100, 100 + NOISES))
    teacher = run_teacher(model, noise, schedule, start.first_sigma, TEACHER_STEPS)
    cosines = torch.tensor(dct(np.eye(noise.shape[-1]), axis=0, norm="ortho")).float()
    emphasis = torch.tensor(teacher.band_weights[teacher.probe.bands]).float()

    calls = torch.tensor([step.sigma for step in start.plan])
    lambdas = -torch.logit(calls, 1e-6) if schedule.flow else -calls.log()
    moves = torch.zeros(len(calls) + 1, requires_grad=True)
    changes = [torch.zeros(len(step.weights), requires_grad=True) for step in start.plan]

    def solver() -> tuple[Tensor, Tensor, list[Tensor]]:
        moved = -(lambdas + 3 * moves[1:])
        sigmas = (moved.sigmoid() if schedule.flow else moved.exp()).clamp(max=start.first_sigma)
        rows = []
        for step, change in zip(start.plan, changes, strict=True):
            # x's weight changes in proportion; the rest as differences, which are less alike.
            on_predictions = change[1:] - torch.cat([change[2:], torch.zeros(1)])
            rows.append(
                torch.tensor(step.weights)
                + torch.cat([change[:1] * step.weights[0], on_predictions])
            )
        return start.input_scale * (1 + moves[0]), sigmas, rows

    optimizer = torch.optim.Adam([moves, *changes], 0.01)
    rate = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, UPDATES)
    sampling = subject.model_sampling
    with mock.patch.object(sampling, "timestep", _smooth_timestep(sampling, schedule.flow)):
        for update in range(UPDATES):
            batch = slice(update * BATCH % NOISES, update * BATCH % NOISES + BATCH)
            scale, sigmas, rows = solver()
            x = noise[batch] * scale
            predictions: list[Tensor] = []
            for sigma, row in zip(sigmas, rows, strict=True):
                predictions.insert(0, model(x, sigma.expand(BATCH)))
                x = torch.stack([x, *predictions][: len(row)], dim=-1) @ row
            difference = (cosines @ x @ cosines.T).flatten(1) - torch.tensor(teacher.images[batch])
            optimizer.zero_grad()
            (difference * emphasis).norm(dim=1).mean().backward()
            optimizer.step()
            rate.step()
    with torch.no_grad():
        scale, sigmas, rows = solver()
    plan = tuple(Step(float(s), tuple(row.tolist())) for s, row in zip(sigmas, rows, strict=True))
    return replace(start, input_scale=float(scale), plan=plan)
