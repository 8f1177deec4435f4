"""Describes a run to the core, from inside its sampler function."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import comfy.model_management
import comfy.utils
import torch
from torch import Tensor

from ..sigmas.hosting import Guidance, Host, Latent, Run, RunOptions, Window
from ..sigmas.store.setting import guidance_scales
from . import host, status
from .identity import conditioning, identity_of, network_of, runs_compiled
from .jobs import image_plans_of
from .negative_pass import is_plain_guidance
from .samplers import strongest_guidance


class PassCounter(torch.nn.Module):
    """Is watched for step caches in place of a compiled network, which hooks would recompile."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = torch.empty(0)

    def forward(self, executor: Any, *args: Any, **kwargs: Any) -> Any:
        return executor(*args, **kwargs)


def count_passes(run: Run, extra_args: dict[str, Any]) -> None:
    """`extra_args` hold the copy of the options that one run of the host has."""
    if isinstance(run.network, PassCounter):
        options = extra_args.setdefault("model_options", {}).setdefault("transformer_options", {})
        wrappers = options.setdefault("wrappers", {}).setdefault("apply_model", {})
        wrappers["optimized_sigmas"] = [run.network]


def describe_run(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: dict[str, Any],
    noises: Sequence[Tensor] = (),
    options: RunOptions | None = None,
    node: str | None = None,
) -> Run:
    """`noises` has the host's noise for each part of the latent, if that is known.

    Messages go on `node`, or on the running one.
    """
    guider, model_options = model.inner_model, extra_args.get("model_options", {})
    patcher, mask = guider.model_patcher, extra_args.get("denoise_mask")
    # Speed Up states each render's own error, so it need not page a checkpoint in to check it.
    network = network_of(patcher, is_read_once=bool(options and options.sampler))
    is_compiled = runs_compiled(patcher, network)
    mask_moves = "denoise_mask_function" in model_options and mask is not None
    run = Run(
        host=_host(extra_args, node),
        identify=lambda: identity_of(guider, network),
        schedule=host.noise_schedule(host.sampling_in_run(model)),
        sigmas=sigmas.clone(),
        latent=Latent(
            shape=tuple(x.shape),
            parts=[tuple(part.shape[1:]) for part in noises] if len(noises) > 1 else (),
            mask=mask,
            continues=not any(part.any() for part in noises or [getattr(model, "noise", x)]),
        ),
        guidance=_guidance(guider, model_options, is_compiled),
        options=options or RunOptions(),
        windows=_windows(guider),
        network=PassCounter() if is_compiled else getattr(patcher.model, "diffusion_model", None),
        obstacle="the mask changes from step to step" if mask_moves and _is_soft(mask) else None,
    )
    count_passes(run, extra_args)
    return run


def _is_soft(mask: Any) -> bool:
    return bool(((mask > 0) & (mask < 1)).any())


def _host(extra_args: dict[str, Any], node: str | None) -> Host:
    bar = functools.cache(comfy.utils.ProgressBar)

    def progress(done: int, total: int, line: str) -> None:
        comfy.model_management.throw_exception_if_processing_interrupted()
        bar(total).update_absolute(done, total)
        status.show(line)

    return Host(
        cache=host.cache(extra_args.get("model_options")),
        tell=functools.partial(status.tell, node=node),
        report=functools.partial(status.report, node=node),
        progress=progress,
        poll=comfy.model_management.throw_exception_if_processing_interrupted,
        errors=(comfy.model_management.InterruptProcessingException,),
        image_plans=image_plans_of(extra_args.get("seed")),
    )


def _guidance(guider: Any, options: dict[str, Any], is_compiled: bool) -> Guidance:
    prompts = guider.original_conds.get("positive") or [{}]
    is_plain = is_plain_guidance(guider, options)
    is_guided = is_plain and not math.isclose(guider.cfg, 1.0)
    return Guidance(
        scales=guidance_scales(vars(guider) | {"embedded": prompts[0].get("guidance")}),
        strongest=strongest_guidance(guider),
        passes=1 + is_guided if is_plain else 0,
        # A pass of the positive prompt alone has another batch size, and would be compiled anew.
        can_split=is_guided and not is_compiled,
    )


def _windows(guider: Any) -> list[Window]:
    to_sigma = host.sampling_of(guider.model_patcher).percent_to_sigma
    conds = conditioning.conds_of(guider)
    ranges = {tuple(one) for cond in conds for one in conditioning.percent_ranges(cond)} - {(0, 1)}
    windows = [(float(to_sigma(start)), float(to_sigma(end))) for start, end in sorted(ranges)]
    return [(high, low) for high, low in windows if high > low]
