"""What the nodes need from ComfyUI: a model's noise schedule and the cache folder."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import comfy.model_patcher
import comfy.sample
import comfy.samplers
import folder_paths
import torch

from ..sigmas import Cache, NoiseSchedule
from ..sigmas.hosting import Snapshot

SCRATCH_CACHE = "optimized_sigmas_scratch_cache"


def is_flow(model_sampling: Any) -> bool:
    """A flow model is known by what it does to an image: it fades it out as it adds noise."""
    # IMG_TO_IMG_FLOW has a table that goes up to 14.6.
    if float(model_sampling.sigma_max) > 1 + 1e-6:
        return False
    image = torch.ones(1, 1, 1, 1)
    return float(model_sampling.noise_scaling(torch.tensor(0.5), 0 * image, image)) < 0.75


def sampling_of(patcher: Any) -> Any:
    """The model's sampling object, with patches such as shift."""
    return patcher.get_model_object("model_sampling")


def noise_schedule(model_sampling: Any) -> NoiseSchedule:
    return NoiseSchedule.from_sigmas(model_sampling.sigmas, is_flow(model_sampling))


def sampling_in_run(model: Any) -> Any:
    """The sampling object behind the `model` that a sampler function is given."""
    return sampling_of(model.inner_model.model_patcher)


def cache(model_options: Mapping[str, Any] | None = None) -> Cache:
    """Returns the user's cache, unless a run's options name a scratch one, as `measure`'s may."""
    if number := (model_options or {}).get(SCRATCH_CACHE):
        return Cache(Path(folder_paths.get_temp_directory()) / f"optimized_sigmas_{number:d}")
    if hasattr(folder_paths, "get_system_user_directory"):
        return Cache.locate(folder_paths.get_system_user_directory("optimized_sigmas"))
    return Cache.locate(Path(folder_paths.get_user_directory()) / "optimized_sigmas")


def fitted_samples(patcher: Any, latent: dict[str, Any]) -> Any:
    """An empty latent given the model's channels and size, as the sampling nodes do it."""
    fix = comfy.sample.fix_empty_latent_channels
    ratios = list(inspect.signature(fix).parameters)[2:]  # none in older versions
    return fix(patcher, latent["samples"], **{n: latent[n] for n in ratios if n in latent})


def as_plain_text(text: str) -> str:
    """Names come from files, and some versions of the frontend read menus as HTML."""
    return text.replace("<", "‹").replace(">", "›")


def guidance_state(guider: Any) -> Snapshot:
    """What patches such as APG hand from one sampler to the next. They reset when sigma rises."""
    options = guider.model_patcher.model_options
    listed = (options.get(f"sampler_{kind}_cfg_function", ()) for kind in ("pre", "post"))
    functions = [options.get("sampler_cfg_function"), *itertools.chain(*listed)]
    ends = list, torch.nn.Module, comfy.model_patcher.ModelPatcher, comfy.samplers.CFGGuider
    return Snapshot(functions, lambda value: isinstance(value, ends))
