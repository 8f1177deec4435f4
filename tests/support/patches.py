"""What people add to a graph. Each takes a `Graph` and gives another."""

from importlib import import_module

import torch

from support.families import controlnet
from support.graphs import comfy, extra, random, stock, with_values


def lora_file(model, seed=0, size=0.1):
    file = {}
    for name, weight in model.model.named_parameters():
        if name.endswith(".weight") and weight.ndim == 2:
            layer, (rows, columns) = name.removesuffix(".weight"), weight.shape
            file[f"{layer}.lora_up.weight"] = random(seed + len(file), rows, 2) * size
            file[f"{layer}.lora_down.weight"] = random(seed + len(file), 2, columns) * size
    return file


def lora(graph, strength=1.0, seed=0, bypass=False):
    loaders = import_module("comfy.sd")
    load = loaders.load_bypass_lora_for_models if bypass else loaders.load_lora_for_models
    return graph.but(model=load(graph.model, None, lora_file(graph.model, seed), strength, 0)[0])


def fading_hook(graph, at=0.3):
    hooks = comfy().hooks
    group = hooks.create_hook_lora(lora_file(graph.model), 1.0, 0.0)
    frames = hooks.HookKeyframeGroup()
    frames.add(hooks.HookKeyframe(1.0, 0.0))
    frames.add(hooks.HookKeyframe(0.0, at))
    group.set_keyframes_on_hooks(frames)
    positive, negative = (with_values(c, hooks=group) for c in (graph.positive, graph.negative))
    return graph.but(positive=positive, negative=negative)


def with_control(graph, strength=1.0, end=1.0, hints=None, network=None, start=0.0):
    hints = random(0, 1, 64, 64, 3) if hints is None else hints
    positive, negative = stock.ControlNetApplyAdvanced().apply_controlnet(
        graph.positive, graph.negative, network or controlnet(), hints, strength, start, end
    )
    return graph.but(positive=positive, negative=negative)


def ranged(conditioning, start, end):
    return stock.ConditioningSetTimestepRange().set_range(conditioning, start, end)[0]


def compiled(graph, backend="eager"):
    node = extra("torch_compile").TorchCompileModel
    return graph.but(model=node.execute(graph.model, backend)[0])


def apg(graph, momentum=-0.5, threshold=5.0):
    return graph.but(model=extra("apg").APG.execute(graph.model, 1.0, threshold, momentum)[0])


def easycache(graph, threshold=0.3):
    node = extra("easycache").EasyCacheNode
    return graph.but(model=node.execute(graph.model, threshold, 0.15, 0.95, False)[0])


def context_windows(graph, schedule="standard_uniform"):
    node = extra("context_windows").ContextWindowsManualNode
    graph = graph.but(latent=torch.zeros(1, 16, 6, 4, 4), positive=[[graph.positive[0][0], {}]])
    graph = graph.but(negative=[[graph.negative[0][0], {}]])
    return graph.but(
        model=node.execute(graph.model, 4, 1, schedule, 1, False, "pyramid", 2, False)[0]
    )


def dual_model(graph, second=None):
    def build(graph):
        return extra("custom_sampler").DualModelGuider.execute(
            model=graph.model,
            positive=graph.positive,
            cfg=graph.cfg,
            model_negative=second or graph.model,
            negative=graph.negative,
        )[0]

    return graph.but(build_guider=build)


class ListGuider(comfy().samplers.CFGGuider):
    """A guidance value for each step, which it looks up in the announced sigmas."""

    def predict_noise(self, x, timestep, model_options, seed=None):
        sigmas = model_options["transformer_options"]["sample_sigmas"]
        self.step = int((sigmas - timestep[0]).abs().argmin())
        scale = self.scales[self.step * len(self.scales) // (len(sigmas) - 1)]
        conds = self.conds["negative"], self.conds["positive"]
        return comfy().samplers.sampling_function(
            self.inner_model, x, timestep, *conds, scale, model_options, seed
        )

    @classmethod
    def of(cls, scales):
        def build(graph):
            guider = cls(graph.model)
            guider.set_conds(graph.positive, graph.negative)
            guider.scales = scales
            return guider

        return lambda graph: graph.but(build_guider=build)
