"""Speed Up among whatever else a process does with its pipelines."""

import copy
import inspect
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import diffusers
import pytest
import torch

from optimized_sigmas.pipelines import speed_up
from support.pipelines import (
    OwnPipeline,
    built,
    counting,
    euler,
    exact_pipeline,
    new_network,
    noise,
    off,
    pipeline,
    render,
)

SD = "Stable Diffusion"


def test_it_touches_no_component_and_a_pipeline_that_shares_them_is_ordinary():
    pipe = pipeline(SD)
    kind, ordinary = type(pipe), render(pipe, SD)
    before = [dict(vars(pipe.unet)), set(vars(pipe.scheduler)), set(vars(pipe))]
    fast = speed_up(pipe, calls=5)
    assert not torch.equal(render(pipe, SD), ordinary)
    assert [vars(pipe.unet), set(vars(pipe.scheduler)), set(vars(pipe))] == before
    assert not any(part._forward_pre_hooks for part in pipe.unet.modules())
    assert inspect.signature(pipe.__call__) == inspect.signature(kind.__call__.__get__(pipe))
    twin = type(pipe)(**pipe.components, requires_safety_checker=False)
    for other in (twin, copy.copy(pipe), pickle.loads(pickle.dumps(pipe))):
        assert torch.equal(render(other, SD), ordinary)
    fast.remove()
    assert type(pipe) is kind


def test_a_second_speed_up_replaces_the_first():
    pipe = exact_pipeline(euler())
    first, second = speed_up(pipe, calls=8), speed_up(pipe, calls=5)
    first.remove()
    pipe()
    assert first.outcome is None and second.outcome.calls == 5
    second.remove()
    second.remove()
    assert type(pipe) is OwnPipeline


@pytest.mark.parametrize("step", [0, 3, 4])
@pytest.mark.parametrize("error", [None, KeyboardInterrupt, RuntimeError])
def test_a_cancelled_or_failed_render_leaves_nothing_behind(step, error):
    def stop(pipe, number, *_):
        if number == step and error:
            raise error
        pipe._interrupt = number == step
        return {}

    pipe = pipeline(SD)
    fast, expected = speed_up(pipe, calls=5), render(pipe, SD)
    if error:
        with pytest.raises(error):
            render(pipe, SD, seed=1, callback_on_step_end=stop)
        assert fast.outcome is None
    else:
        render(pipe, SD, seed=1, callback_on_step_end=stop)
        assert fast.outcome.ordinary_calls == step + 1
    assert not any(part._forward_pre_hooks for part in pipe.unet.modules())
    assert torch.equal(render(pipe, SD), expected)


def test_a_callback_gets_the_pipeline_itself_and_real_answers():
    pipe, answers = pipeline(SD), []

    def preview(given, _, timestep, tensors):
        assert given is pipe
        answers.append(given.unet(noise(2, 4, 8, 8), 500, encoder_hidden_states=noise(2, 3, 8))[0])
        return tensors

    fast, expected = speed_up(pipe, calls=5), render(pipe, SD)
    assert torch.equal(render(pipe, SD, callback_on_step_end=preview), expected)
    assert fast.outcome.calls == 5 and all(torch.equal(each, answers[0]) for each in answers)


def test_pipelines_in_threads_share_a_network_and_get_what_they_get_alone():
    def job(number, wait=lambda: None):
        def keep_in_step(*_):
            wait()
            return {}

        pipe = pipeline(SD)
        pipe.scheduler = diffusers.EulerAncestralDiscreteScheduler.from_config(euler().config)
        fast = speed_up(pipe, calls=4 + number) if number else None
        latent = render(pipe, SD, seed=number, callback_on_step_end=keep_in_step)
        return latent, fast and fast.outcome.calls

    alone, barrier = [job(number) for number in range(3)], threading.Barrier(3, timeout=100)
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(job, range(3), [barrier.wait] * 3))
    assert [calls for _, calls in together] == [None, 5, 6]
    assert all(torch.equal(a, b) for (a, _), (b, _) in zip(alone, together, strict=True))


def test_threads_that_draw_from_the_global_generator_get_different_images():
    def job(_):
        pipe = exact_pipeline(diffusers.DDPMScheduler(clip_sample=False))
        fast = speed_up(pipe, calls=6)
        return [(float(pipe().sum()), fast.outcome.calls) for _ in range(8)]

    with ThreadPoolExecutor(2) as pool:
        results = [each for part in pool.map(job, range(2)) for each in part]
    assert len(set(results)) == 16 and {calls for _, calls in results} == {6}


def test_under_diffusers_own_cache_it_steps_aside():
    pipe = pipeline("Flux")
    pipe.transformer = new_network("flux")
    pipe.transformer.enable_cache(diffusers.FirstBlockCacheConfig(threshold=0.3))
    cached, fast = render(pipe, "Flux"), speed_up(pipe, calls=6)
    assert torch.equal(render(pipe, "Flux"), cached) and "disable_cache" in fast.outcome.reason
    pipe.transformer.disable_cache()
    render(pipe, "Flux")
    assert fast.outcome.calls == 6


def test_a_cache_of_any_other_name_is_noticed_by_the_layers_that_it_leaves_out():
    pipe, outputs = pipeline(SD), []
    pipe.unet = new_network("unet")
    forward = pipe.unet.forward

    def cached(*args, **kwargs):
        outputs.append(outputs[-1] if len(outputs) % 2 else forward(*args, **kwargs))
        return outputs[-1]

    pipe.unet.forward = cached
    fast = speed_up(pipe, calls=6)
    render(pipe, SD)
    assert "answers some model calls" in str(fast.outcome)


def test_hooks_that_fetch_weights_for_each_pass_are_no_cache():
    """Layerwise casting stands in for offloading, which needs a GPU."""
    pipe = pipeline("Flux")
    fast, expected = speed_up(pipe, calls=6), render(pipe, "Flux")
    pipe.transformer = new_network("flux")
    pipe.transformer.enable_layerwise_casting(torch.float64, torch.float32)
    assert torch.equal(render(pipe, "Flux"), expected) and fast.outcome.calls == 6


class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Conv2d(2, 2, 1).requires_grad_(False)

    def forward(self, sample, timestep):
        return self.mix(sample) * timestep / 1000


@pytest.mark.parametrize("way", ["wrapped", "in place"])
def test_a_compiled_network_is_not_compiled_again(way):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    pipe = OwnPipeline(Layer(), diffusers.FlowMatchEulerDiscreteScheduler())
    fast, expected = speed_up(pipe, calls=6), pipe()
    if way == "wrapped":
        pipe.unet = torch.compile(pipe.unet, backend=backend, fullgraph=True)
    else:
        pipe.unet.compile(backend=backend, fullgraph=True)
    assert torch.equal(pipe(), expected) and torch.equal(pipe(), expected)
    assert len(graphs) == 1 and fast.outcome.calls == 6


def in_tiles(pipe, sample, timestep):
    """As MultiDiffusion does, it steps each part by itself."""
    return torch.cat([OwnPipeline.advance(pipe, part, timestep) for part in sample.split(1)])


def by_hand(pipe, sample, timestep):
    return sample - 0.05 * pipe.unet(sample, timestep)


def past_the_module(pipe, sample, timestep):
    return pipe.scheduler.step(pipe.unet.forward(sample, timestep), timestep, sample)[0]


def with_gradients(pipe, sample, timestep):
    sample = sample.detach().requires_grad_()
    output = pipe.unet(sample, timestep)
    (pull,) = torch.autograd.grad(output.square().mean(), sample)
    return pipe.scheduler.step(output.detach() + pull, timestep, sample.detach())[0]


def with_given_noise(pipe, sample, timestep):
    given = {"eta": 1.0, "variance_noise": noise(*sample.shape, seed=int(timestep))}
    return pipe.scheduler.step(pipe.unet(sample, timestep), timestep, sample, **given)[0]


def with_audio(pipe, sample, timestep):
    video, audio = pipe.transformer(sample, timestep)
    sample = pipe.scheduler.step(video, timestep, sample)[0]
    return sample + 0.1 * audio


def with_a_push(pipe, sample, timestep):
    """As CFG++ does."""
    output = pipe.unet(sample, timestep)
    sample = pipe.scheduler.step(output, timestep, sample)[0]
    sample += 0.1 * output
    return sample


def with_a_corrector(pipe, sample, timestep):
    sample = OwnPipeline.advance(pipe, sample, timestep)
    return sample - 0.1 * pipe.unet(sample, timestep)


def with_two_schedulers(pipe, sample, timestep):
    pipe.audio_scheduler.set_timesteps(12)
    output = pipe.unet(sample, timestep)
    video = pipe.scheduler.step(output[:2], timestep, sample[:2])[0]
    return torch.cat([video, pipe.audio_scheduler.step(output[2:], timestep, sample[2:])[0]])


class Pair(Layer):
    def forward(self, sample, timestep):
        return super().forward(sample, timestep), sample.sin()


@pytest.mark.parametrize(
    "advance",
    [
        *(in_tiles, by_hand, past_the_module, with_gradients),
        *(with_given_noise, with_audio, with_a_push, with_a_corrector, with_two_schedulers),
    ],
)
def test_an_unknown_pipeline_gives_its_ordinary_image_and_says_why(advance):
    pipe = exact_pipeline(diffusers.DDIMScheduler(clip_sample=False))
    pipe.advance, pipe.transformer = advance, Pair()
    pipe.audio_scheduler = copy.deepcopy(pipe.scheduler)
    with counting(pipe.unet, pipe.transformer) as usual:
        ordinary = pipe()
    fast = speed_up(pipe, calls=3)
    with counting(pipe.unet, pipe.transformer) as passes:
        latent = pipe()
    assert torch.equal(latent, ordinary) and type(latent) is torch.Tensor
    assert fast.outcome.reason and passes == usual


@pytest.mark.parametrize("name", ["SAG", "Panorama"])
def test_a_stock_pipeline_that_needs_more_than_the_guided_output_is_left_alone(name):
    scheduler = diffusers.DDIMScheduler(clip_sample=False, steps_offset=1)
    pipe = built(f"StableDiffusion{name}Pipeline", unet=new_network("unet"), scheduler=scheduler)
    size = {"height": 64, "width": 64}
    ordinary, fast = render(pipe, SD, 6, **size), speed_up(pipe, calls=2)
    assert torch.equal(render(pipe, SD, 6, **size), ordinary) and fast.outcome.reason


def test_a_pipeline_that_samples_twice_is_ordinary_the_second_time():
    class Twice(OwnPipeline):
        def __call__(self):
            return super().__call__(seed=0), super().__call__(seed=1)

    pipe = exact_pipeline(euler(), Twice)
    ordinary, fast = pipe(), speed_up(pipe, calls=7)
    first, second = pipe()
    assert 0 < off(first, ordinary[0]) < 0.05 and torch.equal(second, ordinary[1])
    assert (fast.outcome.calls, fast.outcome.ordinary_calls) == (19, 24)
