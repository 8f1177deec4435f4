"""Nodes that load the benchmark's models in a running ComfyUI, for tests and the demo.

`ComfyServer` installs them as a pack of their own. They are not part of the product.
"""

from __future__ import annotations

import json
import time
from pathlib import Path
from typing import Any

import folder_paths
import torch
from torch import Tensor

from .hosted import load_model
from .networks import CLASSES, frame_by_frame
from .small_checkpoint import SmallCheckpoint
from .zoo import RECIPES, load_autoencoder

FAULTS = ["none", "slow", "out_of_memory"]


class _Node:
    CATEGORY = "optimized sigmas benchmark"
    FUNCTION = "run"


class BenchmarkModel(_Node):
    """A model, a class as its prompt, and a latent. Each call is logged to calls.jsonl."""

    RETURN_TYPES = ("MODEL", "CONDITIONING", "CONDITIONING", "LATENT", "VAE")
    RETURN_NAMES = ("model", "positive", "negative", "latent", "vae")

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        return {
            "required": {
                "name": (list(RECIPES),),
                "label": ("INT", {"default": 0, "min": 0, "max": CLASSES - 1}),
                "batch": ("INT", {"default": 1, "min": 1, "max": 64}),
            },
            "optional": {"fault": (FAULTS,), "lora": ("FLOAT", {"default": 0.0})},
        }

    def run(
        self, name: str, label: int, batch: int, fault: str = "none", lora: float = 0.0
    ) -> tuple[Any, ...]:
        recipe = RECIPES[name]
        model = load_model(recipe)
        network = model.model.diffusion_model
        network.register_forward_hook(_Watcher(fault))
        if lora:
            change = torch.full_like(network.mix.weight, 0.002)
            model.add_patches({"diffusion_model.mix.weight": ("diff", (change,))}, lora)
        context = recipe.context(torch.tensor([label]))
        latent = {"samples": torch.zeros(batch, *recipe.shape)}
        return model, [[context, {}]], [[context * 0, {}]], latent, _Decoder(recipe.latent)


class _Watcher:
    def __init__(self, fault: str) -> None:
        self.fault, self.calls = fault, 0

    def __call__(self, _: object, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        self.calls += 1
        with (Path(folder_paths.base_path) / "calls.jsonl").open("a") as log:
            print(json.dumps({"rows": len(output), "timestep": float(inputs[1][0])}), file=log)
        if self.fault == "slow":
            time.sleep(0.2)
        if self.fault == "out_of_memory" and self.calls > 10:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory.")
        return output


class _Decoder:
    """As much of a VAE as VAEDecode and VAEEncode use."""

    def __init__(self, latent: bool) -> None:
        self.autoencoder = load_autoencoder() if latent else None

    def decode(self, samples: Tensor) -> Tensor:
        images = frame_by_frame(self.autoencoder.decoder, samples) if self.autoencoder else samples
        return (images.clamp(-1, 1).expand(-1, 3, *images.shape[2:]).movedim(1, -1) + 1) / 2

    def encode(self, pixels: Tensor) -> Tensor:
        images = pixels[..., :3].movedim(-1, 1) * 2 - 1
        return self.autoencoder.encoder(images) if self.autoencoder else images


NODE_CLASS_MAPPINGS = {"BenchmarkModel": BenchmarkModel, "SmallCheckpoint": SmallCheckpoint}
