"""The one network that was not trained here, behind the interface of ours."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from tools.checkpoint import download


class PublishedUNet(nn.Module):
    """Ho et al.'s CIFAR-10 model. It is unconditional, so it ignores `context`."""

    def __init__(self) -> None:
        from diffusers import UNet2DModel  # seconds to import

        super().__init__()
        # Where passes are counted, as on our networks.
        self.enter = nn.Identity()
        self.unet = UNet2DModel.from_pretrained(download(), low_cpu_mem_usage=False)
        self.unet.to(memory_format=torch.channels_last)

    @property
    def dtype(self) -> torch.dtype:
        return self.unet.conv_in.weight.dtype

    def forward(self, x: Tensor, timesteps: Tensor, context: Tensor, **_: object) -> Tensor:
        x = self.enter(x).contiguous(memory_format=torch.channels_last)
        return self.unet(x, timesteps).sample.contiguous()
