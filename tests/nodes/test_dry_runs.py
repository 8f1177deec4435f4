"""Speed Up's dry runs of ComfyUI's samplers, in a real ComfyUI in this process."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from optimized_sigmas.sigmas.speeding.dry_runs import read_sampling
from optimized_sigmas.sigmas.speeding.reading import read_sampler, small_shape
from support.graphs import comfy, pack, trained
from support.speeding import EULER, flow, outcome, sped_up

NOISY = ["euler_ancestral", "dpmpp_2m_sde_gpu", "dpmpp_sde", "er_sde", "lcm"]


def inside(graph, name, look, steps=5):
    """Returns what `look` makes of a stock sampler, where Speed Up would meet it."""
    usual, found = comfy().samplers.sampler_object(name), []

    def function(model, x, sigmas, **named):
        sampling = pack.sampling.sampling_of(usual.sampler_function, model, x, sigmas, named)
        found.append(look(sampling, sigmas.double().numpy()))
        return x

    sampler = comfy().samplers.KSAMPLER(function, usual.extra_options)
    graph.custom(sampler, graph.sigmas("simple", steps))
    return found[0]


def with_global_seed(sampling, sigmas):
    """The reading on which the plans of released images rest."""

    def dry_run(model, x):
        torch.manual_seed(0)
        return sampling.dry_sampler(model, x)

    like = sampling.x.new_empty(small_shape(tuple(sampling.x.shape)))
    return read_sampler(dry_run, like, sigmas.max(), sigmas[-1])


@pytest.mark.parametrize("name", NOISY)
def test_a_noisy_sampler_is_read_alike_on_any_device_and_as_the_seed_0_reads_it(name):
    def on_another_device(sampling, sigmas):
        return read_sampling(replace(sampling, x=sampling.x.to("meta")), sigmas)

    graph = trained(cfg=1.0)
    expected = inside(graph, name, with_global_seed)
    assert expected.adds_noise
    assert inside(graph, name, read_sampling) == expected == inside(graph, name, on_another_device)


def custom(function):
    sampler = comfy().samplers.KSAMPLER(function)
    return lambda graph, seed: graph.custom(sampler, graph.sigmas("simple", 12), seed)[0]


def stock(name):
    return comfy().samplers.sampler_object(name).sampler_function


def test_a_sampler_that_goes_on_from_the_global_seed_gets_the_noise_that_it_would():
    def reseeding(model, x, sigmas, **named):
        torch.manual_seed(torch.initial_seed() + 1)
        noise = lambda *_: torch.randn_like(x)  # noqa: E731
        return stock("euler_ancestral")(model, x, sigmas, noise_sampler=noise, eta=0.3, **named)

    calls, missed_by = outcome(flow(), custom(reseeding), calls=9)
    assert calls == 9 and missed_by < 0.1


def test_a_sampler_that_draws_from_numpy_gives_the_ordinary_image(said):
    def from_numpy(model, x, sigmas, **named):
        noise = lambda *_: torch.from_numpy(np.random.randn(*x.shape)).to(x)  # noqa: E731
        return stock("euler_ancestral")(model, x, sigmas, noise_sampler=noise, **named)

    def render(graph, seed):
        np.random.seed(seed)
        return custom(from_numpy)(graph, seed)

    assert outcome(flow(), render) == (12, 0) and "NumPy" in said()


def test_a_sampler_made_by_exec_and_calls_from_numpy(said):
    made = {"euler": stock("euler")}
    exec("def sampler(*arguments, **named): return euler(*arguments, **named)", made)
    calls, missed_by = outcome(flow(), custom(made["sampler"]), calls=np.int64(7))
    assert calls == 7 and missed_by < 0.05 and said().startswith("7 of 12 calls")


def test_an_empty_batch_does_what_it_does_without_us():
    graph = trained(batch=0, cfg=1.0)
    assert sped_up(graph).render(**EULER).shape == graph.render(**EULER).shape
