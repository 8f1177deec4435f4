"""The Speed Up node in ComfyUI: it learns on two noises of one prompt, and renders other noises."""

from __future__ import annotations

import logging
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas import Cache
from optimized_sigmas.sigmas.calibrating.check import distance
from optimized_sigmas.sigmas.hosting import DEFAULT_SPEED
from optimized_sigmas.sigmas.learning.bands import Bands
from optimized_sigmas.sigmas.learning.probe import Probe
from optimized_sigmas.sigmas.store.catalogue import list_stored
from tools.comfy.in_process import comfy, empty_cache

from ..judges.scorebook import SCORES, product_version
from ..models.subject import FITTED_CLASS
from .cells import Cell, Point, point_from

_LEARNT = SCORES / "speed-up" / "learnt"


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`stated` is how far off the node says that images will be, and `real` how far they are."""

    point: Point
    stated: float
    real: float


@dataclass(frozen=True)
class Learner:
    """Each `draw` has noises of its own. `variant` names a change of constants."""

    cell: Cell
    draw: int = 0
    variant: str = ""

    def outcome(self, calls: int) -> Outcome:
        cell = self.cell

        def work() -> tuple[tuple[float, ...], float]:
            latents = []

            def render(seeds: Sequence[int]) -> Tensor:
                patcher, method = _patched(cell, calls), cell.method(seeds)
                latents.append(cell.subject.render_in_host(patcher, *method, seeds, len(seeds)))
                return latents[0]

            # A copy, since a render may leave notes in it.
            with empty_cache() as folder:
                shutil.copytree(learnt, folder, dirs_exist_ok=True)
                values = cell.measure(render, cell.seeds)
            pairs = zip(latents[0], cell.ordinary, strict=True)
            return values, float(np.mean([_share_off(*pair) for pair in pairs]))

        learnt = self._learnt()
        values, real = cell.remember(f"{self._name} in {calls}", work)
        stated = list_stored(Cache(learnt))[0].learnt.plan_for("balanced", calls).error
        return Outcome(point=point_from(values), stated=stated, real=real)

    @property
    def _name(self) -> str:
        cell = self.cell.name.replace("/", " ")
        return f"{product_version()} {cell}, draw {self.draw} {self.variant}".strip()

    @torch.inference_mode()
    def _learnt(self) -> Path:
        folder, subject = _LEARNT / self._name, self.cell.subject
        if list_stored(Cache(folder)):
            return folder
        with mock.patch.dict(os.environ, OPTIMIZED_SIGMAS_CACHE=str(folder)):
            for seed in (2 * self.draw, 2 * self.draw + 1):
                sampler, sigmas = self.cell.method([seed])
                noise, host = subject.noise([seed]), comfy()
                run = subject.guidance, host.samplers.KSAMPLER(sampler), sigmas.clone()
                prompts, patcher = subject.prompts([FITTED_CLASS]), _patched(self.cell, 0)
                host.sample.sample_custom(
                    patcher, noise, *run, *prompts, 0 * noise, disable_pbar=True
                )
        return folder


def _patched(cell: Cell, calls: int) -> Any:
    comfy()
    logging.getLogger("optimized_sigmas").setLevel(logging.ERROR)  # typed calls draw warnings
    node = import_module("optimized_sigmas.nodes.speed_up").SpeedUp()
    return node.patch(cell.subject.patcher, DEFAULT_SPEED, calls)[0]


def _share_off(latent: Tensor, ordinary: Tensor) -> float:
    """In the node's own measure."""
    probe = Probe((1, *latent.shape))
    found, target = probe(latent), probe(ordinary)
    squares, counts = np.bincount(probe.bands, target**2), np.bincount(probe.bands)
    weights = Bands.of(squares, counts, 0 * counts, flow=False).image_weights
    return distance(found, target, weights, probe, 0)
