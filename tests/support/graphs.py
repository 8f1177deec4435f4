"""Graphs for the ComfyUI in this process, run by its own nodes."""

from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import torch

from benchmarks.models.hosted import class_context, load_model
from benchmarks.models.zoo import RECIPES
from tools.comfy.in_process import comfy

comfy()
pack = import_module("optimized_sigmas.nodes")
pack.register_dropdown_entries()
stock = import_module("nodes")


def extra(name):
    return import_module(f"comfy_extras.nodes_{name}")


def random(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def prompt(label, **extras):
    return [[class_context(torch.tensor([label])), extras]]


def with_values(conditioning, **values):
    return [[text, extras | values] for text, extras in conditioning]


@dataclass(frozen=True)
class Graph:
    """`build_guider` takes the graph, and stands for a guider node."""

    model: Any
    positive: list
    negative: list
    latent: Any
    cfg: float = 3.0
    mask: Any = None
    build_guider: Any = None

    but = replace

    @property
    def latent_input(self):
        return {"samples": self.latent} | ({} if self.mask is None else {"noise_mask": self.mask})

    def guider(self):
        if self.build_guider:
            return self.build_guider(self)
        node = extra("custom_sampler").CFGGuider
        return node.execute(self.model, self.positive, self.negative, self.cfg)[0]

    def patched(self, patch):
        """`patch` changes a clone of the model, as a node does."""
        model = self.model.clone()
        patch(model)
        return self.but(model=model)

    @torch.inference_mode()
    def render(self, sampler="calibrated", scheduler="optimized", steps=5, seed=7, denoise=1.0):
        """By KSampler, or by SamplerCustomAdvanced for another guider."""
        if self.build_guider:
            sampler = comfy().samplers.sampler_object(sampler)
            return self.custom(sampler, self.sigmas(scheduler, steps), seed)[0]
        settings = self.model, seed, steps, self.cfg, sampler, scheduler
        inputs = self.positive, self.negative, self.latent_input, denoise
        return stock.KSampler().sample(*settings, *inputs)[0]["samples"]

    def sigmas(self, scheduler="optimized", steps=5):
        sampling = self.model.get_model_object("model_sampling")
        return comfy().samplers.calculate_sigmas(sampling, scheduler, steps)

    @torch.inference_mode()
    def custom(self, sampler, sigmas, seed=7):
        """SamplerCustomAdvanced's two outputs. With no seed it adds no noise."""
        nodes = extra("custom_sampler")
        noise = nodes.Noise_EmptyNoise() if seed is None else nodes.Noise_RandomNoise(seed)
        inputs = noise, self.guider(), sampler, sigmas, self.latent_input
        return [out["samples"] for out in nodes.SamplerCustomAdvanced.execute(*inputs).args]


def trained(name="tuning-eps", label=1, batch=1, cfg=3.0):
    """One of the benchmark's models, with a class as its prompt."""
    recipe, positive = RECIPES[name], prompt(label)
    negative = [[positive[0][0] * 0, {}]]
    return Graph(load_model(recipe), positive, negative, torch.zeros(batch, *recipe.shape), cfg)


@dataclass
class Call:
    sigma: float
    announced: list
    x: torch.Tensor
    passes: int = 0


@contextmanager
def guided_calls():
    """Lists every guided call that reaches the network. It is no patch, so it is in no key."""
    guider, base = comfy().samplers.CFGGuider, import_module("comfy.model_base").BaseModel
    usual, apply, calls, latest = guider.__call__, base._apply_model, [], []

    def call(self, x, sigma, model_options, **rest):
        announced = model_options["transformer_options"]["sample_sigmas"].tolist()
        latest[:] = [Call(float(sigma[0]), announced, x)]
        return usual(self, x, sigma, model_options=model_options, **rest)

    def apply_model(self, x, *rest, **named):
        for each in latest:
            calls.extend([] if each.passes else [each])
            each.passes += len(x) / len(each.x)
        return apply(self, x, *rest, **named)

    guider.__call__, base._apply_model = call, apply_model
    try:
        yield calls
    finally:
        guider.__call__, base._apply_model = usual, apply


def cost(graph, **settings):
    with guided_calls() as calls:
        graph.render(**settings)
    return len(calls)
