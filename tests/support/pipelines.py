"""diffusers' real pipelines around tiny networks with random weights, and an exact network."""

from contextlib import contextmanager
from functools import cache

import diffusers
import numpy as np
import torch

from .mixture import Mixture

SD_BETAS = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
_UNET = {
    "block_out_channels": (8, 8),
    "layers_per_block": 1,
    "down_block_types": ("DownBlock2D", "DownBlock2D"),
    "cross_attention_dim": 8,
    "attention_head_dim": 2,
    "norm_num_groups": 2,
}
_UP = {"up_block_types": ("UpBlock2D", "UpBlock2D"), "sample_size": 8}
_JOINT = {"attention_head_dim": 8, "num_attention_heads": 2, "joint_attention_dim": 8}
_FLUX = _JOINT | {
    "in_channels": 16,
    "num_layers": 1,
    "num_single_layers": 1,
    "pooled_projection_dim": 8,
    "axes_dims_rope": (2, 2, 4),
}
_WAN = {"num_attention_heads": 2, "attention_head_dim": 12, "text_dim": 8, "ffn_dim": 16}
_WAN |= {"in_channels": 4, "out_channels": 4, "freq_dim": 8, "num_layers": 1}
_NETWORKS = {
    "unet": ("UNet2DConditionModel", _UNET | _UP),
    "inpainting unet": ("UNet2DConditionModel", _UNET | _UP | {"in_channels": 9}),
    "xl": (
        "UNet2DConditionModel",
        _UNET
        | _UP
        | {"addition_embed_type": "text_time", "addition_time_embed_dim": 2}
        | {"projection_class_embeddings_input_dim": 20},
    ),
    "controlnet": ("ControlNetModel", _UNET | {"conditioning_embedding_out_channels": (4, 4)}),
    "vae": (
        "AutoencoderKL",
        {"block_out_channels": (4, 4), "norm_num_groups": 2, "shift_factor": 0.0}
        | {"down_block_types": ("DownEncoderBlock2D",) * 2}
        | {"up_block_types": ("UpDecoderBlock2D",) * 2},
    ),
    "flux": ("FluxTransformer2DModel", _FLUX),
    "flux controlnet": ("FluxControlNetModel", _FLUX),
    "sd3": (
        "SD3Transformer2DModel",
        _JOINT
        | {"in_channels": 4, "out_channels": 4, "num_layers": 2, "pos_embed_max_size": 8}
        | {"caption_projection_dim": 16, "pooled_projection_dim": 8},
    ),
    "qwen": (
        "QwenImageTransformer2DModel",
        _JOINT
        | {"in_channels": 16, "out_channels": 4, "num_layers": 1, "axes_dims_rope": (2, 2, 4)},
    ),
    "z": (
        "ZImageTransformer2DModel",
        {"in_channels": 4, "dim": 16, "n_layers": 1, "n_refiner_layers": 0, "n_heads": 2}
        | {"n_kv_heads": 2, "cap_feat_dim": 8, "axes_dims": [2, 2, 4], "axes_lens": [64, 8, 8]}
        | {"t_scale": 3.0},
    ),
    "wan": ("WanTransformer3DModel", _WAN),
    "second wan": ("WanTransformer3DModel", _WAN),
}


def new_network(name):
    """Like a trained network, it changes smoothly with the time step, and heeds a ControlNet."""
    kind, config = _NETWORKS[name]
    network = getattr(diffusers, kind)(**config).eval().requires_grad_(False)
    generator = seeded(list(_NETWORKS).index(name))
    for weight in network.parameters():
        is_gain = weight.ndim == 1 and bool((weight == 1).all())
        size = weight[0].numel() ** -0.5 if weight.ndim > 1 else 0.1
        weight.copy_(is_gain + 0.7 * size * torch.randn(weight.shape, generator=generator))
    for part in network.modules():
        if isinstance(part, diffusers.models.embeddings.Timesteps):
            part.scale = 0.003
    return network


network = cache(new_network)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def noise(*shape, seed=1):
    return torch.randn(shape, generator=seeded(seed))


def built(kind, **components):
    """Returns the pipeline, with None for each component that is not given."""
    kind = getattr(diffusers, kind) if isinstance(kind, str) else kind
    needed, optional = kind._get_signature_keys(kind)
    flags = {"requires_safety_checker": False} if "requires_safety_checker" in optional else {}
    pipe = kind(**dict.fromkeys(needed) | flags | components)
    pipe.set_progress_bar_config(disable=True)
    return pipe


def euler(**config):
    """Is SDXL's scheduler."""
    spacing = {"steps_offset": 1, "timestep_spacing": "leading"}
    return diffusers.EulerDiscreteScheduler(**SD_BETAS, **spacing, **config)


def _flow(**config):
    return diffusers.FlowMatchEulerDiscreteScheduler(**config)


def _unipc():
    flow = {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": 3.0}
    return diffusers.UniPCMultistepScheduler(**flow)


def _stable(kind, unet="unet", **more):
    return lambda: built(
        f"StableDiffusion{kind}Pipeline",
        **{"unet": network(unet), "vae": network("vae"), "scheduler": euler()}
        | {name: network(value) for name, value in more.items()},
    )


def _flux(kind, **more):
    return lambda: built(
        f"Flux{kind}Pipeline",
        **{"transformer": network("flux"), "vae": network("vae")}
        | {"scheduler": _flow(use_dynamic_shifting=True)}
        | {name: network(value) for name, value in more.items()},
    )


def _transformer(kind, name, **config):
    return lambda: built(kind, transformer=network(name), scheduler=_flow(**config))


def _wan():
    experts = {"transformer": network("wan"), "transformer_2": network("second wan")}
    return built("WanPipeline", **experts, scheduler=_unipc(), boundary_ratio=0.8)


_WORDS = {"prompt_embeds": noise(1, 3, 8), "negative_prompt_embeds": noise(1, 3, 8, seed=2)}
_POOLED = {"pooled_prompt_embeds": noise(1, 8), "negative_pooled_prompt_embeds": noise(1, 8) / 2}
_SMALL, _LARGE = {"height": 16, "width": 16}, {"height": 64, "width": 64}
_IMAGE = noise(1, 3, 16, 16).sigmoid()
_MASK = {"mask_image": (torch.arange(16) < 8).float().expand(1, 1, 16, 16)}
_SD = _WORDS | {"guidance_scale": 3.0}
_FLUX_CALL = _WORDS | _POOLED | _SMALL
_MASKS = {
    name: torch.ones(1, 3).long() for name in ("prompt_embeds_mask", "negative_prompt_embeds_mask")
}
# For each case: what builds its pipeline, and the arguments of a call.
CASES = {
    "Stable Diffusion": (_stable(""), _SD),
    "img2img": (_stable("Img2Img"), _SD | {"image": _IMAGE, "strength": 0.75}),
    "inpainting": (_stable("Inpaint"), _SD | _SMALL | _MASK | {"image": _IMAGE}),
    "inpainting model": (_stable("Inpaint", "inpainting unet"), _SD | _MASK | {"image": _IMAGE}),
    "ControlNet": (_stable("ControlNet", controlnet="controlnet"), _SD | {"image": _IMAGE}),
    "SDXL": (_stable("XL", "xl"), _SD | _POOLED | {"guidance_rescale": 0.5}),
    "Flux": (_flux(""), _FLUX_CALL | {"true_cfg_scale": 2.0}),
    "Flux img2img": (_flux("Img2Img"), _FLUX_CALL | {"image": _IMAGE, "strength": 0.75}),
    "Flux inpainting": (_flux("Inpaint"), _FLUX_CALL | _MASK | {"image": _IMAGE, "strength": 1}),
    "Kontext": (
        _flux("Kontext"),
        _FLUX_CALL | {"image": _IMAGE, "max_area": 256, "_auto_resize": False},
    ),
    "Flux ControlNet": (
        _flux("ControlNet", controlnet="flux controlnet"),
        _FLUX_CALL | {"control_image": _IMAGE},
    ),
    "SD3": (_transformer("StableDiffusion3Pipeline", "sd3", shift=3.0), _SD | _POOLED | _LARGE),
    "Qwen-Image": (
        _transformer("QwenImagePipeline", "qwen", use_dynamic_shifting=True, shift_terminal=0.02),
        _WORDS | _MASKS | _LARGE,
    ),
    "Z-Image": (
        _transformer("ZImagePipeline", "z", shift=3.0),
        {name: list(value) for name, value in _WORDS.items()} | _LARGE | {"guidance_scale": 2.0},
    ),
    "Wan 2.2": (_wan, _SD | _LARGE | {"num_frames": 5, "guidance_scale_2": 2.0}),
}


def pipeline(case):
    return CASES[case][0]()


def render(pipe, case, steps=12, seed=0, **more):
    """Returns the latent."""
    usual = {"num_inference_steps": steps, "generator": seeded(seed), "output_type": "latent"}
    return pipe(**CASES[case][1] | usual | more, return_dict=False)[0]


class ExactNetwork(torch.nn.Module):
    """The mixture's denoiser, with the input and output of a network that was trained for it."""

    def __init__(self, prediction, alphas_cumprod=None):
        super().__init__()
        self.prediction, self.mixture = prediction, Mixture((2, 4, 4), alphas_cumprod is None)
        if alphas_cumprod is not None:
            self.table = (1 / alphas_cumprod.double().clamp(min=4.8973e-8) - 1).sqrt().numpy()

    def forward(self, sample, timestep):
        if self.mixture.flow:
            sigma = float(timestep) / 1000
            return (sample - self._denoised(sample, sigma)) / sigma
        sigma = float(np.interp(float(timestep), np.arange(len(self.table)), self.table))
        signal = (1 + sigma**2) ** -0.5
        image = self._denoised(sample / signal, sigma)
        noise = (sample / signal - image) / sigma
        velocity = signal * (noise - sigma * image)
        return {"epsilon": noise, "v_prediction": velocity, "sample": image}[self.prediction]

    def _denoised(self, x, sigma):
        return self.mixture(x, torch.full((len(x),), sigma, dtype=torch.float64))


class OwnPipeline(diffusers.DiffusionPipeline):
    """A user's own pipeline, with the loop of diffusers' tutorial."""

    def __init__(self, unet, scheduler):
        self.register_modules(unet=unet, scheduler=scheduler)

    def __call__(self, steps=12, seed=0):
        self.scheduler.set_timesteps(steps)
        sample = noise(3, 2, 4, 4, seed=seed) * getattr(self.scheduler, "init_noise_sigma", 1)
        for timestep in self.scheduler.timesteps:
            sample = self.advance(self, sample, timestep)
        return sample

    @staticmethod
    def advance(pipe, sample, timestep):
        scale = getattr(pipe.scheduler, "scale_model_input", lambda sample, _: sample)
        output = pipe.unet(scale(sample, timestep), timestep)
        return pipe.scheduler.step(output, timestep, sample).prev_sample


def exact_pipeline(scheduler, kind=OwnPipeline):
    prediction = scheduler.config.get("prediction_type", "flow_prediction")
    table = None if prediction == "flow_prediction" else scheduler.alphas_cumprod
    return kind(ExactNetwork(prediction, table), scheduler)


@contextmanager
def counting(*networks):
    """Gives a list that gains the network at each pass."""
    passes = []
    hooks = [each.register_forward_hook(lambda one, *_: passes.append(one)) for each in networks]
    try:
        yield passes
    finally:
        for hook in hooks:
            hook.remove()


def off(latent, reference):
    return float((latent - reference).float().norm() / reference.float().norm())
