"""Checkpoints for the stand-in WebUI: a Gaussian mixture behind each host's model wrapper."""

from types import SimpleNamespace

import torch

from optimized_sigmas.sigmas import NoiseSchedule
from support.kdiffusion import external
from support.mixture import Mixture

SHAPE = (2, 2, 2)
NOISE_SCHEDULES = {"eps": "sd15", "v": "sd15", "ztsnr": "sdxl_ztsnr", "flow": "sd3"}


class Patcher:
    def __init__(self):
        self.model_options = {"transformer_options": {}}
        self.object_patches = {}
        self.controlnet_linked_list = None


class Checkpoint:
    """The host's `shared.sd_model`. A prompt is a number, by which it moves the mixture."""

    def __init__(self, path, kind, patcher):
        self.kind, self.flow = kind, kind == "flow"
        self.sd_checkpoint_info = SimpleNamespace(filename=str(path))
        self.mixture = Mixture(SHAPE, self.flow)
        table = NoiseSchedule.named(NOISE_SCHEDULES[kind]).table
        self.table = torch.tensor(table[::-1].copy(), dtype=torch.float32)
        self.alphas_cumprod = 1 / (1 + self.table.double() ** 2)
        if patcher:
            self.forge_objects = SimpleNamespace(unet=Patcher())

    def denoise(self, x, sigma, cond):
        level = sigma.view(-1, 1, 1, 1)
        shift = cond.view(-1, 1, 1, 1)
        centred = x - shift * (1 - level if self.flow else 1)
        return self.mixture.denoise(centred.double(), sigma.double()).to(x.dtype) + shift

    def apply_model(self, scaled, timestep, cond):
        """The network's own output, from which k-diffusion's wrappers work out the denoised x."""
        sigma = external.DiscreteSchedule(self.table, False).t_to_sigma(timestep)
        level = sigma.view(-1, 1, 1, 1)
        scale = (1 + level**2).sqrt()
        x = scaled * scale
        denoised = self.denoise(x, sigma, cond)
        if self.kind == "eps":
            return (x - denoised) / level
        return (x / scale**2 - denoised) * scale / level


class FlowWrapper(external.DiscreteSchedule):
    def __init__(self, model):
        super().__init__(model.table, False)
        self.denoise = model.denoise

    def forward(self, x, sigma, cond):
        return self.denoise(x, sigma, cond)


class ForgeWrapper(torch.nn.Module):
    """Has a predictor and a table, and no `sigma_min` or `sigma_max` that can be read."""

    def __init__(self, model):
        super().__init__()
        kind = {"eps": "epsilon", "flow": "const"}.get(model.kind, "v_prediction")
        self.predictor = SimpleNamespace(prediction_type=kind)
        self.sigmas, self.denoise = model.table, model.denoise

    def forward(self, x, sigma, cond):
        return self.denoise(x, sigma, cond)


def k_diffusion_wrapper(model):
    if model.flow:
        return FlowWrapper(model)
    wrapper = external.CompVisDenoiser if model.kind == "eps" else external.CompVisVDenoiser
    return wrapper(model).float()
