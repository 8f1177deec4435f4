"""ComfyUI's own model classes, tiny and with random weights, each with a prompt and a latent."""

from importlib import import_module

import torch

from support.graphs import Graph, random
from tools.comfy.in_process import comfy

UNET = {
    "image_size": 32,
    "in_channels": 4,
    "out_channels": 4,
    "model_channels": 32,
    "num_res_blocks": [1],
    "channel_mult": [1],
    "transformer_depth": [1],
    "transformer_depth_output": [0, 0],
    "transformer_depth_middle": -1,
    "use_spatial_transformer": True,
    "context_dim": 16,
    "legacy": False,
}
TEMPORAL = {
    "in_channels": 8,
    "num_classes": "sequential",
    "adm_in_channels": 768,
    "use_linear_in_transformer": True,
    "use_temporal_attention": True,
    "use_temporal_resblock": True,
    "extra_ff_mix_layer": True,
    "use_spatial_context": True,
    "merge_strategy": "learned_with_images",
    "merge_factor": 0.0,
    "video_kernel_size": [3, 1, 1],
}
FLUX = {
    "in_channels": 16,
    "out_channels": 16,
    "vec_in_dim": 8,
    "context_in_dim": 16,
    "hidden_size": 32,
    "mlp_ratio": 1.0,
    "num_heads": 2,
    "depth": 1,
    "depth_single_blocks": 1,
    "axes_dim": [4, 6, 6],
    "theta": 10000,
    "patch_size": 2,
    "qkv_bias": True,
    "guidance_embed": True,
    "txt_ids_dims": [],
}
QWEN = {
    "num_layers": 1,
    "attention_head_dim": 16,
    "num_attention_heads": 2,
    "joint_attention_dim": 16,
    "axes_dims_rope": (4, 6, 6),
}
WAN = {"model_type": "i2v", "in_dim": 36, "dim": 48, "ffn_dim": 32, "text_dim": 16}
WAN |= {"num_heads": 2, "num_layers": 1}
LTX = {"num_layers": 1, "caption_channels": 16, "connector_num_layers": 0}
for prefix in ("", "audio_"):
    LTX |= {f"{prefix}attention_head_dim": 12, f"{prefix}num_attention_heads": 2}
    LTX |= {f"{prefix}cross_attention_dim": 24}
LTX |= {"connector_attention_head_dim": 8, "connector_num_attention_heads": 2}


def randomised(module, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for name, weight in module.named_parameters():
        values = torch.randn(weight.shape, generator=generator)
        scale = weight.ndim == 1 and name.endswith(("weight", "scale"))
        fan_in = weight[0].numel() if weight.ndim > 1 else 100
        weight.requires_grad_(False).copy_(scale + values * 0.5 / fan_in**0.5)
    return module


def tiny_model(kind, settings, seed=0):
    host = comfy()
    config = getattr(import_module("comfy.supported_models"), kind)(dict(settings))
    if "model_channels" in settings:
        config.unet_config |= {"num_heads": 2, "num_head_channels": -1}
    config.set_inference_dtype(torch.float32, None)
    cpu = torch.device("cpu")
    model = randomised(config.get_model({}, device=cpu), seed)
    return host.model_patcher.ModelPatcher(model, cpu, cpu)


def _graph(kind, settings, shape, words=(3, 16), cfg=3.0, **extras):
    positive, negative = ([[random(seed, 1, *words), dict(extras)]] for seed in (1, 2))
    return Graph(tiny_model(kind, settings), positive, negative, torch.zeros(shape), cfg=cfg)


def sd15():
    return _graph("SD15", UNET, (1, 4, 8, 8))


def sd15_with_middle():
    """PAG acts on the attention of the middle block."""
    return _graph("SD15", UNET | {"transformer_depth_middle": 1}, (1, 4, 8, 8))


def sdxl():
    settings = UNET | {"num_classes": "sequential", "adm_in_channels": 1544}
    return _graph("SDXL", settings, (1, 4, 8, 8), pooled_output=random(3, 1, 8))


def inpainting():
    mask, image = (torch.arange(8.0) > 3).float().expand(1, 1, 8, 8), random(3, 1, 4, 8, 8)
    extras = {"concat_latent_image": image, "concat_mask": mask}
    graph = _graph("SD15", UNET | {"in_channels": 9}, image.shape, **extras)
    return graph.but(latent=image, mask=mask)


def svd():
    extras = {"concat_latent_image": random(3, 1, 4, 8, 8), "motion_bucket_id": 127, "fps": 6}
    return _graph("SVD_img2vid", UNET | TEMPORAL, (3, 4, 8, 8), words=(1, 16), **extras)


def flux(**extras):
    extras |= {"pooled_output": random(3, 1, 8), "guidance": 2.5}
    return _graph("Flux", FLUX, (1, 16, 8, 8), cfg=1.0, **extras)


def kontext():
    return flux(reference_latents=[random(4, 1, 16, 8, 8)])


def qwen_image():
    return _graph("QwenImage", QWEN, (1, 16, 1, 8, 8))


def wan():
    mask = (torch.arange(2.0) > 0).float().view(1, 1, 2, 1, 1).expand(1, 1, 2, 8, 8)
    extras = {"concat_latent_image": random(3, 1, 16, 2, 8, 8), "concat_mask": mask}
    return _graph("WAN21_I2V", WAN, (1, 16, 2, 8, 8), **extras)


def ltx_2():
    parts = [torch.zeros(1, 128, 2, 2, 2), torch.zeros(1, 8, 4, 16)]
    graph = _graph("LTXAV", LTX, (1,), words=(3, 32))
    return graph.but(latent=import_module("comfy.nested_tensor").NestedTensor(parts))


FAMILIES = {
    "SD1.5": sd15,
    "SDXL": sdxl,
    "inpainting": inpainting,
    "SVD": svd,
    "Flux": flux,
    "Kontext": kontext,
    "Qwen-Image": qwen_image,
    "Wan with a start image": wan,
    "LTX-2 with audio": ltx_2,
}


def controlnet(seed=0):
    """A real ControlNet for `sd15`."""
    settings = {name: UNET[name] for name in UNET.keys() - {"out_channels"}}
    network = import_module("comfy.cldm.cldm").ControlNet(
        **settings | {"transformer_depth_middle": -1}, hint_channels=3, num_heads=2
    )
    cpu = torch.device("cpu")
    return import_module("comfy.controlnet").ControlNet(randomised(network, seed), load_device=cpu)
