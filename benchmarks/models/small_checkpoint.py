"""Stands in for Load Checkpoint with a small model, so that stock graphs run as they are."""

from __future__ import annotations

import re
import zlib
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .hosted import class_context, load_model
from .zoo import PUBLISHED, RECIPES, Recipe, load_autoencoder

# CIFAR-10's classes, in the order of their labels.
WORDS = ("airplane", "car", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
MODELS = (
    "cifar-eps",
    "cifar-latent-flow",
    "tuning-eps",
    "flow-guidance-distilled",
    "flow-8-steps",
    PUBLISHED.name,
)
_NATIVE, _SHOWN, _ASKED = 32, 256, 512


class SmallCheckpoint:
    DESCRIPTION = (
        f"A 32-pixel model. Ask for 512 × 512. It knows the words {', '.join(WORDS)}. "
        f"{PUBLISHED.name} is a download that reads no prompt. Run it, and those whose names "
        "begin with flow, at cfg 1."
    )
    CATEGORY = "optimized sigmas benchmark"
    FUNCTION = "load"
    RETURN_TYPES = ("MODEL", "CLIP", "VAE")

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        return {"required": {"name": (list(MODELS),)}}

    def load(self, name: str) -> tuple[Any, ...]:
        recipe = RECIPES[name]
        model = load_model(recipe)
        model.model.latent_format.spacial_downscale_ratio = _ASKED // recipe.shape[-1]
        return model, _Clip(), _Vae(recipe)


class _Clip:
    """The first word that the model knows is the class. No text is no class."""

    def tokenize(self, text: str) -> list[str]:
        return re.findall(r"\w+", text.lower())

    def encode_from_tokens_scheduled(self, words: list[str]) -> list[list[Any]]:
        any_class = zlib.crc32(" ".join(words).encode()) % len(WORDS)
        label = next((WORDS.index(word) for word in words if word in WORDS), any_class)
        return [[class_context(torch.tensor([label])) * bool(words), {}]]


class _Vae:
    def __init__(self, recipe: Recipe) -> None:
        self.autoencoder = load_autoencoder() if recipe.latent else None

    def decode(self, samples: Tensor) -> Tensor:
        images = self.autoencoder.decoder(samples) if self.autoencoder else samples
        images = functional.interpolate(images, scale_factor=_SHOWN // _NATIVE, mode="bicubic")
        return (images.clamp(-1, 1).movedim(1, -1) + 1) / 2

    def encode(self, pixels: Tensor) -> Tensor:
        images = (
            functional.interpolate(pixels[..., :3].movedim(-1, 1), _NATIVE, mode="area") * 2 - 1
        )
        return self.autoencoder.encoder(images) if self.autoencoder else images
