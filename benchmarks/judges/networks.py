"""The two pretrained judges: a supervised convolutional network, and a self-supervised ViT."""

from __future__ import annotations

from functools import cache

import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional

RESNET_SIDE = 64
# Four patches a side. The images hold no more detail, and the cost grows with the area.
DINO_SIDE = 56
_MEAN = torch.tensor([0.485, 0.456, 0.406])[:, None, None]
_DEVIATION = torch.tensor([0.229, 0.224, 0.225])[:, None, None]


def _prepared(images: Tensor, side: int) -> Tensor:
    size = side, side * images.shape[3] // images.shape[2]
    resized = functional.interpolate(images, size=size, mode="bilinear")
    return ((resized + 1) / 2 - _MEAN) / _DEVIATION


@cache
def _resnet() -> dict[str, Tensor]:
    return load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))


def _convolve(x: Tensor, convolution: str, norm: str, stride: int = 1) -> Tensor:
    weights = _resnet()
    kernel = weights[f"{convolution}.weight"]
    x = functional.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2)
    mean, variance, scale, shift = (
        weights[f"{norm}.{name}"] for name in ("running_mean", "running_var", "weight", "bias")
    )
    return functional.batch_norm(x, mean, variance, scale, shift)


def resnet_stages(images: Tensor) -> list[Tensor]:
    """ResNet-18's four stages. Written out because timm needs torchvision, tied to one torch."""
    x = _prepared(images, RESNET_SIDE).contiguous(memory_format=torch.channels_last)
    x = functional.max_pool2d(_convolve(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
    stages = []
    for stage in range(1, 5):
        for block in range(2):
            name, stride = f"layer{stage}.{block}", 2 if stage > 1 and block == 0 else 1
            hidden = _convolve(x, f"{name}.conv1", f"{name}.bn1", stride).relu()
            if stride == 2:
                x = _convolve(x, f"{name}.downsample.0", f"{name}.downsample.1", 2)
            x = (x + _convolve(hidden, f"{name}.conv2", f"{name}.bn2")).relu()
        stages.append(x)
    return stages


@cache
def _dino() -> torch.nn.Module:
    from transformers import Dinov2Model  # seconds to import, and most callers do without

    return Dinov2Model.from_pretrained("facebook/dinov2-small").eval()


@torch.inference_mode()
def dino_tokens(images: Tensor) -> Tensor:
    """DINOv2's last layer, (images, tokens, channels)."""
    return _dino()(_prepared(images, DINO_SIDE)).last_hidden_state
