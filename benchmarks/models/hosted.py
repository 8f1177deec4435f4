"""Wraps a benchmark network as ComfyUI's MODEL."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from tools.comfy.in_process import comfy

from .networks import CLASSES
from .zoo import Recipe, load_unet

# ComfyUI's name for betas that are linear, and not the squares of a line as SD1.5's are.
_LINEAR_BETAS = {"beta_schedule": "sqrt_linear", "linear_start": 1e-4, "linear_end": 0.02}


def _with_wrappers(network: torch.nn.Module) -> torch.nn.Module:
    """ComfyUI's own networks run the wrappers that step caches add, so ours must too."""
    patching, forward = comfy().patcher_extension, network.forward

    def unwrapped(x: Tensor, timesteps: Tensor, context: Tensor, *_: Any, **extra: Any) -> Tensor:
        return forward(x, timesteps, context, **extra)

    def wrapped(x: Tensor, timesteps: Tensor, context: Tensor, **extra: Any) -> Tensor:
        options = extra.get("transformer_options", {})
        wrappers = patching.get_all_wrappers(patching.WrappersMP.DIFFUSION_MODEL, options)
        executor = patching.WrapperExecutor.new_class_executor(unwrapped, network, wrappers)
        # EasyCache writes into x. For a real model that is a copy, cast to half precision.
        return executor.execute(x.clone(), timesteps, context, options, **extra)

    network.forward = wrapped
    return network


def load_model(recipe: Recipe, network: torch.nn.Module | None = None) -> Any:
    """`network` takes the place of the trained one."""
    host = comfy()
    config = host.supported_models_base.BASE({"disable_unet_model_creation": True})
    config.latent_format.latent_channels = recipe.shape[0]
    config.latent_format.latent_dimensions = len(recipe.shape) - 1
    config.sampling_settings = {"shift": recipe.shift, "zsnr": recipe.prediction == "v"}
    if recipe.published:
        config.sampling_settings |= _LINEAR_BETAS
    kinds = host.model_base.ModelType
    kind = {"eps": kinds.EPS, "v": kinds.V_PREDICTION, "flow": kinds.FLOW}[recipe.prediction]
    model = host.model_base.BaseModel(config, kind)
    model.diffusion_model = _with_wrappers(load_unet(recipe) if network is None else network)
    cpu = torch.device("cpu")
    return host.model_patcher.ModelPatcher(model, cpu, cpu)


def class_context(labels: Tensor) -> Tensor:
    return torch.nn.functional.one_hot(labels, CLASSES).float()[:, None]
