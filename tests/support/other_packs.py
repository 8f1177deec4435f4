"""What other packs do to a run, under names that say nothing of it."""

import torch

from support.graphs import comfy


class Extrapolator:
    """Answers every second call from the last two real ones, and starts anew when sigma rises."""

    def __init__(self, period=2):
        self.period, self.count, self.earlier, self.last_sigma = period, 0, [], None

    def answer(self, sigma, compute):
        sigma = float(sigma.flatten()[0])
        if self.last_sigma is None or sigma >= self.last_sigma:
            self.count, self.earlier = 0, []
        self.last_sigma, self.count = sigma, self.count + 1
        if self.count % self.period == 0:
            return self.earlier[-1] + (self.earlier[-1] - self.earlier[0]) / 2
        self.earlier = [*self.earlier[-1:], compute()]
        return self.earlier[-1]


def skipping_in_the_model_function(graph):
    step_cache = Extrapolator()

    def wrapper(apply_model, args):
        inputs = args["input"], args["timestep"]
        return step_cache.answer(inputs[1], lambda: apply_model(*inputs, **args["c"]))

    return graph.patched(lambda model: model.set_model_unet_function_wrapper(wrapper))


def skipping_in_predict_noise(graph):
    step_cache = Extrapolator()

    def wrapper(executor, x, sigma, *rest):
        return step_cache.answer(sigma, lambda: executor(x, sigma, *rest))

    return graph.patched(lambda model: model.add_wrapper("predict_noise", wrapper))


def skipping_in_the_network(graph):
    step_cache, forward = Extrapolator(), graph.model.model.diffusion_model.forward

    def skipping(x, timesteps, **rest):
        return step_cache.answer(timesteps, lambda: forward(x, timesteps, **rest))

    return graph.patched(lambda model: model.add_object_patch("diffusion_model.forward", skipping))


def skipping_by_step_number(graph):
    """Reset round each run, with real calls for the first two steps and the last, as Spectrum."""
    state = {"step": 0, "last": None}

    def around_run(executor, *args, **kwargs):
        state.update(step=0, last=None)
        return executor(*args, **kwargs)

    def around_call(executor, x, sigma, options, seed):
        steps = len(options["transformer_options"]["sample_sigmas"]) - 1
        state["step"] += 1
        if state["step"] < 3 or state["step"] % 2 == 0 or state["step"] == steps:
            state["last"] = x - executor(x, sigma, options, seed), sigma
        return x - state["last"][0] * (sigma / state["last"][1]).view(-1, 1, 1, 1)

    def patch(model):
        model.add_wrapper("outer_sample", around_run)
        model.add_wrapper("predict_noise", around_call)

    return graph.patched(patch)


def wrapped(name, factor=1.0):
    """As Detail Daemon: a plain function for the model, which lowers the sigma that it is told."""
    inner = comfy().samplers.sampler_object(name) if isinstance(name, str) else name

    def sampler(model, x, sigmas, *, inner, factor, **rest):
        def lowered(x, sigma, **extra_args):
            return model(x, sigma * factor, **extra_args)

        lowered.inner_model, lowered.sigmas = model.inner_model, model.sigmas
        return inner.sampler_function(lowered, x, sigmas, **rest, **inner.extra_options)

    return comfy().samplers.KSAMPLER(sampler, {"inner": inner, "factor": factor})


def failing(graph, after, fault):
    """From that pass on, `fault` gets the network's output. It is in no key."""
    passes = []

    def hook(_module, _inputs, output):
        passes.append(None)
        return fault(output) if len(passes) > after else output

    return graph.model.model.diffusion_model.register_forward_hook(hook)


def out_of_memory(_):
    raise torch.cuda.OutOfMemoryError("CUDA out of memory.")
