import itertools
import weakref
from functools import partial

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from optimized_sigmas.sigmas import (
    NoiseSchedule,
    optimize_sigmas,
    sample_dpmpp,
    sample_scire,
    sample_unipc,
)
from support.mixture import Mixture, distance

SAMPLERS = {
    "unipc_sharp": partial(sample_unipc, disable=True, variant="sharp"),
    "unipc_bh2": partial(sample_unipc, disable=True, variant="bh2"),
    "unipc_bh1": partial(sample_unipc, disable=True, variant="bh1"),
    "dpmpp": partial(sample_dpmpp, disable=True),
    "scire": partial(sample_scire, disable=True),
}
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
each_order = pytest.mark.parametrize("order", [1, 2, 3])
each_family = pytest.mark.parametrize("flow", [False, True], ids=["diffusion", "flow"])
SIGMAS = torch.tensor([14.6, 5, 2, 1, 0.5, 0.2, 0])


@each_family
@each_order
@pytest.mark.parametrize("name", SAMPLERS)
def test_each_solver_shows_its_order_of_convergence(name, order, flow):
    model, errors = Mixture(flow=flow, deviation=1.0), []
    for steps in (100, 200):
        # The first steps have a lower order, so they are made short enough not to count.
        ratio = np.exp(2 - 4 * np.linspace(0, 1, steps + 1) ** 2)
        sigmas = torch.tensor(ratio / (1 + ratio) if flow else ratio)
        x = model.start(4, sigmas[0]).double()
        found = SAMPLERS[name](model, x, sigmas, order=order, flow=flow)
        errors.append(distance(found, model.solve(x, sigmas[0], sigmas[-1])))
    expected = order + name.startswith("unipc")  # the corrector adds one
    assert np.log2(errors[0] / errors[1]) == pytest.approx(expected, abs=0.3)


@each_sampler
@each_order
@pytest.mark.parametrize("name", ["sd15", "sdxl_ztsnr", "flux"])
@pytest.mark.parametrize("steps", [1, 2, 3])
def test_few_steps_give_a_sane_image_from_exactly_that_many_calls(sampler, order, name, steps):
    schedule = NoiseSchedule.named(name)
    model, sigmas = Mixture(flow=schedule.flow), optimize_sigmas(schedule, steps)
    image = sampler(model, model.start(2, sigmas[0]), sigmas, order=order, flow=schedule.flow)
    assert model.sigmas == sigmas[:-1].tolist()
    assert 0 < image.abs().max() < 10


@each_sampler
@pytest.mark.parametrize("name", ["flow", "wan", "sdxl_ztsnr"])
def test_from_pure_noise_we_converge_to_the_image_of_many_euler_steps(sampler, name):
    schedule = NoiseSchedule.named(name)
    model = Mixture(flow=schedule.flow)
    euler = start = model.start(4, schedule.sigma_max).double()
    fine = torch.tensor([*schedule.sigma_at(np.linspace(1, 0.001, 3000)), 0])
    for sigma, following in itertools.pairwise(fine):
        euler = euler + (following - sigma) / sigma * (euler - model(euler, sigma.expand(4)))
    image = sampler(model, start, optimize_sigmas(schedule, 200), flow=schedule.flow)
    assert distance(image, euler) < 0.005


@each_sampler
def test_a_split_run_stops_at_the_split_and_carries_on(sampler):
    model = Mixture(flow=True)
    first, second = torch.linspace(1, 0.9444, 8), torch.linspace(0.9444, 0, 80)
    x = model.start(4, 1)
    halfway = sampler(model, x, first, flow=True)
    assert distance(halfway, model.solve(x, 1, 0.9444)) < 1e-3
    assert distance(sampler(model, halfway, second, flow=True), model.solve(x, 1)) < 5e-3


@each_sampler
@each_order
@pytest.mark.parametrize("repeated", [0, 3, 6])
def test_a_repeated_sigma_is_a_step_that_changes_nothing(sampler, order, repeated):
    model = Mixture()
    x, sigmas = model.start(2, 14.6), torch.cat([SIGMAS[: repeated + 1], SIGMAS[repeated:]])
    image = sampler(model, x, sigmas, order=order)
    assert len(model.sigmas) == len(sigmas) - 1
    assert torch.equal(image, sampler(model, x, SIGMAS, order=order))


@each_sampler
@pytest.mark.parametrize("sigmas", [[], [0.0]])
def test_no_steps_leave_the_latent_unchanged(sampler, sigmas):
    model = Mixture()
    x = model.start(2, 1)
    assert torch.equal(sampler(model, x, torch.tensor(sigmas)), x)
    assert not model.sigmas


@each_sampler
@pytest.mark.parametrize(
    ("sigmas", "options", "message"),
    [
        (SIGMAS.flip(0), {}, "rising"),
        (torch.tensor([2, torch.nan, 0]), {}, "nan"),
        (SIGMAS, {"flow": True}, "at most 1"),
        (SIGMAS, {"order": 0}, "order is 0"),
        (SIGMAS, {"order": [1, 2]}, "2 entries for 6 steps"),
    ],
)
def test_bad_input_is_refused_before_any_model_call(sampler, sigmas, options, message):
    with pytest.raises(ValueError, match=message):
        sampler(None, torch.zeros(1, 8), sigmas, **options)


@each_sampler
def test_an_order_list_sets_each_steps_order(sampler):
    model = Mixture()
    x = model.start(2, 14.6)
    highest = sampler(model, x, SIGMAS, order=3)
    assert torch.equal(sampler(model, x, SIGMAS, order=[1, 2, 3, 3, 2, 1]), highest)
    assert distance(sampler(model, x, SIGMAS, order=[1, 2, 1, 3, 2, 1]), highest) > 1e-3


@each_family
def test_the_default_last_step_removes_a_blur_that_grows_as_the_noise_power(flow):
    def model(x, sigma):
        return torch.ones_like(x) - (sigma / (1 - sigma) if flow else sigma) ** 2

    x, sigmas = torch.zeros(1, 1), torch.tensor([0.9, 0.5, 0.2, 0])
    assert sample_unipc(model, x, sigmas, flow=flow).item() == pytest.approx(1, abs=1e-6)
    published = sample_unipc(model, x, sigmas, flow=flow, order=2)
    assert published == model(x, sigmas[2])


class Operations(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes = [], set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.append(function.__name__)
        self.dtypes.add(getattr(result, "dtype", None))
        return result


@each_sampler
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("shape", [(2, 3, 50), (2, 3, 4, 4), (1, 3, 2, 4, 4), (2, 1, 77)])
def test_dtype_and_shape_are_kept_with_no_float64(sampler, dtype, shape):
    def model(x, sigma):
        return x / (1 + sigma**2).reshape(-1, *[1] * (x.ndim - 1))

    x = 14.6 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    with Operations() as operations:
        image = sampler(model, x.to(dtype), SIGMAS)
    assert (image.dtype, image.shape) == (dtype, shape)
    assert torch.float64 not in operations.dtypes
    assert distance(image, sampler(model, x, SIGMAS)) < 0.03


@each_sampler
def test_nothing_is_read_back_from_the_device(sampler):
    # A meta tensor has no values, so any synchronisation would raise.
    x = torch.empty(2, 4, 8, 8, device="meta")
    assert sampler(lambda x, sigma: x * sigma[0], x, SIGMAS, order=3).device == x.device


@each_sampler
@each_order
def test_at_most_order_plus_three_latents_are_held(sampler, order):
    alive, counts = weakref.WeakValueDictionary(), []

    class Census(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if getattr(result, "shape", None) == (1, 99) and result is not callers:
                alive[id(result)] = result
                counts.append(len(alive))
            return result

    callers = torch.ones(1, 99)
    with Census():
        sampler(lambda x, sigma: x * 0.5, callers, torch.linspace(10, 0, 12), order=order)
    assert order + 2 <= max(counts) <= order + 3


@each_sampler
def test_the_callback_sees_every_step_and_nothing_that_it_saw_changes(sampler):
    model, seen = Mixture(), []

    def callback(step):
        seen.append((step, step["x"].clone(), step["denoised"].clone()))

    sampler(model, model.start(2, 14.6), SIGMAS, {"seed": 1}, callback)
    assert [(step["i"], step["sigma"]) for step, _, _ in seen] == list(enumerate(SIGMAS[:-1]))
    assert all(torch.equal(s["x"], x) and torch.equal(s["denoised"], d) for s, x, d in seen)
