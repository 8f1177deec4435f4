"""The runs whose calibrations and images earlier releases left in fixtures/format_*_comfyui."""

import torch

from support.graphs import extra, pack, prompt, random, trained
from support.patches import apg, lora, ranged
from support.speeding import sped_up


def by_node():
    graph = trained("tuning-v")
    node = pack.NODE_CLASS_MAPPINGS["OptimizedSigmasCalibrate"]()
    with torch.inference_mode():
        sampler, sigmas, *_ = node.calibrate(graph.guider(), graph.latent_input, 4, "quick")
    return graph.custom(sampler, sigmas)[0]


def patched():
    graph = apg(lora(trained("tuning-flow", cfg=4.2), 0.74), momentum=0.0)
    return graph.but(model=extra("model_advanced").ModelSamplingSD3().patch(graph.model, 2.0)[0])


def img2img():
    graph = trained("tuning-v")
    return graph.but(latent=random(0, *graph.latent.shape) / 2)


# Each run's steps, and the run.
RUNS = {
    "5 steps": (5, lambda: trained().render(steps=5)),
    "14 steps": (14, lambda: trained("tuning-flow").render(steps=14)),
    "a LoRA, APG and a shift": (4, lambda: patched().render(steps=4)),
    "img2img": (3, lambda: img2img().render("calibrated", "simple", 3, denoise=0.5)),
    "the node": (4, by_node),
}


def masked():
    half = (torch.arange(16) >= 8).float().expand(16, -1)
    return trained().but(latent=random(0, 1, 4, 16, 16), mask=0.7 * half)


def two_prompts():
    return trained().but(positive=ranged(prompt(4), 0, 0.2) + ranged(prompt(1), 0.2, 1))


# All at 4 steps, in this order. Most are near enough to share a calibration today.
FORMAT_2_RUNS = {
    "guidance 3.9": lambda: trained(cfg=3.9).render(steps=4),
    "guidance 3": lambda: trained().render(steps=4),
    "guidance 3.3, which was given that of 3.9": lambda: trained(cfg=3.3).render(steps=4),
    "a LoRA at 0.3": lambda: lora(trained(), 0.3).render(steps=4),
    "a LoRA at 0.9": lambda: lora(trained(), 0.9).render(steps=4),
    "a bypass LoRA": lambda: lora(trained(), 0.9, bypass=True).render(steps=4),
    "APG": lambda: apg(trained(), 0.0).render(steps=4),
    "two prompts in turn": lambda: two_prompts().render(steps=4),
    "a translucent mask": lambda: masked().render(steps=4),
    "the node": by_node,
}


def twelve_steps(graph, sampler, **options):
    return lambda seed: sped_up(graph(), **options).render(sampler, "simple", 12, seed)


# Each learnt from seeds 1 and 2, in this order, and its image is that of seed 3.
FORMAT_3_RUNS = {
    "euler": twelve_steps(lambda: trained("tuning-flow", cfg=1.0), "euler"),
    "dpmpp_2m with guidance": twelve_steps(trained, "dpmpp_2m"),
    "dpmpp_2m at a nearby cfg": twelve_steps(lambda: trained(cfg=3.5), "dpmpp_2m", speed="gentle"),
    "euler_ancestral": twelve_steps(trained, "euler_ancestral"),
    "heun in 9 calls": twelve_steps(lambda: trained("tuning-v"), "heun", calls=9),
    "a mask": twelve_steps(lambda: masked().but(mask=(masked().mask > 0).float()), "euler"),
    "calibrated": lambda seed: lora(trained(), 0.5).render(steps=4, seed=seed),
}
