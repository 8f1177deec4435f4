"""Guiders, guidance patches and samplers that behave as those of other packs do."""

import itertools

import torch

from support.graphs import comfy, with_values
from support.patches import lora_file, ranged


def with_guider(graph, predict):
    """`predict` takes the guider, a function that asks for some prompts, and sigma."""

    class Guider(comfy().samplers.CFGGuider):
        def predict_noise(self, x, timestep, model_options, seed=None):
            def ask(*names, **flags):
                held = model_options["transformer_options"] | flags
                conds, options = [self.conds[name] for name in names], {"transformer_options": held}
                calculate = comfy().samplers.calc_cond_batch
                return calculate(self.inner_model, conds, x, timestep, model_options | options)

            found = predict(self, ask, float(timestep[0]))
            return torch.zeros_like(x) if found is None else found

    def build(graph):
        guider = Guider(graph.model)
        guider.set_conds(graph.positive, graph.negative)
        guider.set_cfg(graph.cfg)
        return guider

    return graph.but(build_guider=build)


def guided(guider, ask):
    positive, negative = ask("positive", "negative")
    return torch.lerp(negative, positive, guider.cfg)


def dropping_the_negative(guider, ask, _):
    if getattr(guider, "is_alike", False):
        return ask("positive")[0]
    positive, negative = ask("positive", "negative")
    guider.is_alike = torch.cosine_similarity(positive.flatten(), negative.flatten(), 0) > 0.98
    return torch.lerp(negative, positive, guider.cfg)


def starting_with_zeros(guider, ask, sigma):
    return None if sigma > 0.999 else guided(guider, ask)


def asking_again_with_flags(guider, ask, _):
    """As LTX's guiders do. `answering_to_flags` makes the network heed them."""
    (positive,), (negative,) = ask("positive"), ask("negative")
    (skipped,), (alone,) = ask("positive", skipped=[2, 3]), ask("positive", is_alone=True)
    return torch.lerp(negative, positive, guider.cfg) + (2 * positive - skipped - alone)


def answering_to_flags(graph):
    def wrapper(apply_model, call):
        options, output = call["c"]["transformer_options"], apply_model
        factor = 1 - 0.2 * ("skipped" in options) + 0.1 * ("is_alone" in options)
        prompt = {"c_crossattn": factor * call["c"]["c_crossattn"]}
        return output(call["input"], call["timestep"], **call["c"] | prompt)

    return graph.patched(lambda model: model.set_model_unet_function_wrapper(wrapper))


def _with_guidance(graph, guide):
    def function(call):
        return call["input"] - guide(call["cond_denoised"], call["uncond_denoised"])

    return graph.patched(lambda model: model.set_model_sampler_cfg_function(function))


def scaled_by_peaks(graph, mimicked=3.0):
    """Dynamic thresholding: each channel is scaled to the peak that a lower cfg would give."""

    def guide(positive, negative):
        high, low = (torch.lerp(negative, positive, cfg) for cfg in (graph.cfg, mimicked))
        centres = [each.mean((2, 3), keepdim=True) for each in (high, low)]
        pairs = zip((high, low), centres, strict=True)
        peak, wanted = ((each - centre).abs().amax((2, 3), keepdim=True) for each, centre in pairs)
        return centres[0] + (high - centres[0]) * wanted / torch.maximum(peak, wanted)

    return _with_guidance(graph, guide)


def scaled_by_range(graph, wanted=1.6):
    """Automatic CFG: each channel gets the cfg that gives its extremes a set size."""

    def guide(positive, negative):
        values = torch.lerp(negative, positive, 8).flatten(2).sort().values
        quarter = values.shape[2] // 4
        size = (values[..., -quarter:].mean(2) + values[..., :quarter].abs().mean(2)) / 2
        return torch.lerp(negative, positive, (graph.cfg * wanted / size)[..., None, None])

    return _with_guidance(graph, guide)


def giving_way(graph, other, at):
    return graph.but(positive=ranged(graph.positive, 0, at) + ranged(other, at, 1))


def fading_in_five(graph):
    hooks = comfy().hooks
    group = hooks.create_hook_lora(lora_file(graph.model), 1.0, 0.0)
    frames = hooks.HookKeyframeGroup()
    for number in range(5):
        frames.add(hooks.HookKeyframe(1 - number / 4, 0.15 * number))
    group.set_keyframes_on_hooks(frames)
    positive, negative = (with_values(c, hooks=group) for c in (graph.positive, graph.negative))
    return graph.but(positive=positive, negative=negative)


def with_own_flow_class(graph):
    """The model samples as before, by a class that derives from none of ComfyUI's."""
    stock = comfy().model_sampling
    methods = {name: each for name, each in vars(stock.CONST).items() if callable(each)}
    sampling = type("OwnFlow", (stock.ModelSamplingDiscreteFlow,), methods)()
    sampling.set_parameters(shift=3.0)
    return graph.patched(lambda model: model.add_object_patch("model_sampling", sampling))


def giving_velocities(graph):
    def velocity(call):
        return (call["input"] - call["denoised"]) / call["sigma"]

    return graph.patched(lambda model: model.set_model_sampler_post_cfg_function(velocity))


def adding_velocities(model, x, sigmas, extra_args, **_):
    for sigma, following in itertools.pairwise(sigmas):
        x = x + (following - sigma) * model(x, sigma.expand(len(x)), **extra_args)
    return x


def with_own_options(model, x, sigmas, extra_args, **_):
    """As FlowEdit does."""
    options = {"model_options": {"transformer_options": {"sample_sigmas": sigmas}}}
    for sigma, following in itertools.pairwise(sigmas):
        x = torch.lerp(model(x, sigma.expand(len(x)), **extra_args | options), x, following / sigma)
    return x


def straying(model, x, sigmas, extra_args, **_):
    """Euler's method, but for a push that only the real run gets."""
    for sigma, following in itertools.pairwise(sigmas):
        x = torch.lerp(model(x, sigma.expand(len(x)), **extra_args), x, following / sigma)
        x = x + (0.5 if extra_args["seed"] and sigma == sigmas[0] else 0)
    return x
