"""Checkpoints for the stand-in WebUI: a Gaussian mixture behind each host's model wrapper."""

from types import SimpleNamespace

import torch

from optimized_sigmas.sigmas import NoiseSchedule
from support.kdiffusion import external
from support.mixture import Mixture

SHAPE = (2, 2, 2)
NOISE_SCHEDULES = {"eps": "sd15", "v": "sd15", "ztsnr": "sdxl_ztsnr", "flow": "sd3"}


class Patcher:
    def __init__(self, model):
        self.model = model
        self.model_options = {"transformer_options": {}}
        self.object_patches = {}
        self.controlnet_linked_list = None


class Control:
    """Adds its hint to the prompt, between two sigmas."""

    def __init__(self, hint=0.5, strength=1.0, sigmas=(1e9, 0), seed=0):
        self.cond_hint_original, self.strength = torch.full((1, 1), hint), strength
        self.timestep_percent_range = self.timestep_range = sigmas
        self.control_model, self.previous_controlnet = torch.nn.Linear(1, 1, bias=False), None
        self.control_model.weight.data.fill_(seed)

    def shift(self, sigma):
        high, low = self.timestep_range
        return self.strength * float(self.cond_hint_original) * (low <= sigma <= high)


class ControlNet(Control):
    pass


class T2IAdapter(Control):
    pass


class Checkpoint:
    """The host's `shared.sd_model`. A prompt is a number, by which it moves the mixture."""

    def __init__(self, path, kind, patcher):
        self.kind, self.flow, self.rows_denoised = kind, kind == "flow", 0
        self.sd_checkpoint_info = SimpleNamespace(filename=str(path))
        self.mixture = Mixture(SHAPE, self.flow)
        table = NoiseSchedule.named(NOISE_SCHEDULES[kind]).table
        self.table = torch.tensor(table[::-1].copy(), dtype=torch.float32)
        self.alphas_cumprod = 1 / (1 + self.table.double() ** 2)
        predictor = SimpleNamespace(percent_to_sigma=lambda share: table[int(999 * share)])
        self.model = SimpleNamespace(diffusion_model=torch.nn.Linear(1, 1), predictor=predictor)
        if patcher:
            self.forge_objects = SimpleNamespace(unet=Patcher(self.model))

    def denoise(self, x, sigma, cond):
        self.model.diffusion_model(torch.ones(1))
        self.rows_denoised += len(x)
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


class TimestepWrapper(torch.nn.Module):
    """Has no table of sigmas."""

    def __init__(self, model):
        super().__init__()
        self.inner_model = model

    def forward(self, scaled, timestep, cond):
        return self.inner_model.apply_model(scaled, timestep, cond)


def k_diffusion_wrapper(model):
    if model.flow:
        return FlowWrapper(model)
    wrapper = external.CompVisDenoiser if model.kind == "eps" else external.CompVisVDenoiser
    return wrapper(model).float()
