"""What `calibrated` costs outside the network, in KSampler, with a network that costs nothing."""

from __future__ import annotations

import multiprocessing
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from tools.comfy.in_process import comfy, empty_cache, nodes_with_pack

from ..models.hosted import load_model
from ..models.zoo import RECIPES
from .tables import sized
from .timing import medians, peak_rise, seconds

SDXL_LATENT = (4, 128, 128)
SDXL_UNET = {
    "image_size": 32,
    "in_channels": 4,
    "out_channels": 4,
    "model_channels": 320,
    "channel_mult": [1, 2, 4],
    "num_res_blocks": [2, 2, 2],
    "num_head_channels": 64,
    "transformer_depth": [0, 0, 2, 2, 10, 10],
    "transformer_depth_middle": 10,
    "transformer_depth_output": [0, 0, 0, 2, 2, 2, 10, 10, 10],
    "context_dim": 2048,
    "use_spatial_transformer": True,
    "use_linear_in_transformer": True,
    "legacy": False,
    "num_classes": "sequential",
    "adm_in_channels": 2816,
}


class _Free(torch.nn.Module):
    """Holds `weights`, which it does not use."""

    dtype = torch.float32

    def __init__(self, weights: torch.nn.Module) -> None:
        super().__init__()
        self.weights = weights
        self.enter = torch.nn.Tanh()

    def forward(self, x: Tensor, timesteps: Tensor, context: Tensor, **_: object) -> Tensor:
        return self.enter(x) * (1 + 0.02 * context.reshape(-1, *[1] * (x.ndim - 1)))


def free_model(weights: torch.nn.Module) -> Any:
    return load_model(RECIPES["tuning-eps"], _Free(weights))


@torch.inference_mode()
def render(
    model: Any,
    shape: tuple[int, ...],
    sampler: str,
    scheduler: str = "optimized_robust",
    steps: int = 5,
    seed: int = 0,
    cfg: float = 3.0,
) -> None:
    prompts = ([[torch.full((1, 1, 1), value), {}]] for value in (1.0, 0.0))
    # ComfyUI would cut an empty latent to the model's four channels.
    latent = {"samples": torch.full((1, *shape), 1e-6)}
    settings = seed, steps, cfg, sampler, scheduler
    nodes_with_pack().KSampler().sample(model, *settings, *prompts, latent)


def _first_render(shape: tuple[int, ...]) -> tuple[float, float, float]:
    """Returns seconds, MiB of memory and MB on disk. It needs a new process for a clean peak."""
    torch.set_num_threads(1)
    model = free_model(torch.nn.Linear(1, 1))
    with empty_cache():
        render(model, (4, 8, 8), "calibrated")  # loads the libraries
    with empty_cache() as folder:
        peak = peak_rise(partial(render, model, shape, "calibrated"))
        largest = max(path.stat().st_size for path in (folder / "paths").glob("*.safetensors"))
    with empty_cache():
        taken = seconds(partial(render, model, shape, "calibrated"))
    return taken, peak / 2**20, largest / 1e6


def _uncalibrated_peak(shape: tuple[int, ...]) -> float:
    model = free_model(torch.nn.Linear(1, 1))
    with empty_cache():
        render(model, (4, 8, 8), "optimized_robust")
        return peak_rise(partial(render, model, shape, "optimized_robust")) / 2**20


def calibration() -> str:
    shapes = [SDXL_LATENT, (SDXL_LATENT[0], 10, *SDXL_LATENT[1:])]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = pool.map(_first_render, shapes, 1)
        plain = pool.map(_uncalibrated_peak, shapes, 1)
    return (
        f"**Calibrating** 5 steps at {sized(SDXL_LATENT)} takes {small[0]:.1f} s and "
        f"{small[1]:.0f} MiB (a plain render, {plain[0]:.0f}), or {large[0]:.1f} s and "
        f"{large[1]:.0f} MiB ({plain[1]:.0f}) at ten times that. "
        f"Each stored run is {large[2]:.1f} MB."
    )


def _with_lora(model: Any) -> Any:
    adapter = import_module("comfy.weight_adapter").LoRAAdapter
    patches = {
        name: adapter(set(), (torch.ones(len(w), 8), torch.ones(8, w.shape[1]), *[None] * 4))
        for name, w in model.model.named_parameters()
        if w.ndim == 2 and "transformer_blocks" in name
    }
    patched = model.clone()
    patched.add_patches(patches, 0.8)
    # Merging it would write gigabytes of weights, which no network here reads.
    patched.patch_weight_to_device = lambda *_, **__: None
    return patched


def look_up() -> str:
    comfy()
    build = import_module("comfy.ldm.modules.diffusionmodules.openaimodel").UNetModel
    # The weights are never written, so they take no memory.
    weights = build(**SDXL_UNET, dtype=torch.float16, operations=comfy().ops.disable_weight_init)
    plain, extra = free_model(weights), []
    for model in (plain, _with_lora(plain)):
        with empty_cache():
            samplers = ("calibrated", "optimized_robust")
            renders = [partial(render, model, SDXL_LATENT, sampler) for sampler in samplers]
            renders[0]()
            hit, uncalibrated = medians(*renders, runs=15)
        extra.append((hit - uncalibrated) * 1e3)
    return (
        f"**Finding and checking** a calibration of SDXL's UNet adds {extra[0]:.0f} ms to a "
        f"render, or {extra[1]:.0f} ms with a LoRA."
    )
