"""Describes a pass of any sampling method to the core."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from modules import shared
from torch import Tensor

from ...sigmas.hosting import Outcome, Run, RunOptions, Window
from .. import host, names, settings
from ..describing import prompts, refiner
from ..describing.runs import describe
from ..describing.stretch import Stretch

# The settings that a sampling method reads for itself.
_OWN_SETTINGS = {
    "UniPC": ("uni_pc_variant", "uni_pc_skip_type", "uni_pc_order", "uni_pc_lower_order_final"),
    **dict.fromkeys([names.UNIPC, names.DPMPP], (f"{settings.SECTION[0]}_sampler_order",)),
}


def describe_pass(
    denoiser: Any, x: Tensor, named: dict[str, Any], say: Callable[[Outcome | str], object]
) -> Run:
    sigmas, config = _sigmas(denoiser, named), denoiser.sampler.config
    calls_in_a_step = 2 if config.options.get("second_order") else 1
    calls = sigmas[:-1].repeat_interleave(calls_in_a_step)
    switch = refiner.first_step(denoiser, calls)
    used = [shared.sd_model.sd_checkpoint_info] if switch or not len(calls) else []
    used += [denoiser.p.refiner_checkpoint_info] if switch < len(calls) else []
    stretch = Stretch(
        denoiser=denoiser,
        x=x,
        sigmas=sigmas,
        extra_args=named["extra_args"],
        checkpoint_files=tuple(each.filename for each in used),
        calls_in_a_step=calls_in_a_step,
    )
    run = describe(
        stretch, RunOptions(sampler=_name(config.name, named)), lambda line, _: say(line)
    )
    edits = [end + 1 for _, end in prompts.edits(stretch.extra_args, stretch.steps)]
    starts = {round(call / calls_in_a_step) for call in (*edits, switch)}
    windows = [*run.windows, *_windows(sigmas, starts)]
    return replace(run, host=replace(run.host, report=say), windows=windows)


def _sigmas(denoiser: Any, named: dict[str, Any]) -> Tensor:
    """Returns the steps' sigmas, or about those where a sampler works them out for itself."""
    if "timesteps" in named:
        table = host.sigma_table(denoiser.inner_model)
        levels = table[named["timesteps"].flip(0).to(table.device)]
        return torch.cat([levels, levels.new_zeros(1)]).cpu()
    if (given := named.get("sigmas", named.get("sigma_sched"))) is not None:
        return given.cpu()
    ends = float(named["sigma_max"]), float(named["sigma_min"])
    return torch.from_numpy(np.geomspace(*ends, named.get("n", 1) + 1)).float()


def _windows(sigmas: Tensor, starts: set[int]) -> list[Window]:
    """Returns a range of sigma for each run of steps with the same prompt and checkpoint.

    They meet halfway between two steps, since not every sampler calls at exactly its sigmas.
    """
    inner = sorted(start for start in starts if 0 < start < len(sigmas) - 1)
    borders = [float((sigmas[start - 1] * sigmas[start]).sqrt()) for start in inner]
    return list(itertools.pairwise([np.inf, *borders, 0.0])) if inner else []


def _name(label: str, named: dict[str, Any]) -> str:
    """Names a sampler with what changes its steps, such as eta. The list shows the first word."""
    given = {n: v for n, v in named.items() if n.startswith(("eta", "s_", "solver"))}
    given |= {name: getattr(shared.opts, name, None) for name in _OWN_SETTINGS.get(label, ())}
    return " ".join([label.replace(" ", "_"), *(f"{n}={v}" for n, v in sorted(given.items()))])
