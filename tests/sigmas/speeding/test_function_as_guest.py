"""`speed_up` in a process that is not ours: among threads, generators and the caller's objects."""

import itertools
import json
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from optimized_sigmas.sigmas import calibration_to_text, save_calibration, speed_up
from optimized_sigmas.sigmas.speeding import job
from optimized_sigmas.sigmas.speeding.private_noise import PrivateNoise
from support.kdiffusion import sampling
from support.mixture import Mixture, off

SHAPE = 2, 8, 8
SIGMAS = sampling.get_sigmas_karras(12, 0.03, 14.6)
MODULES_GENERATOR = np.random.default_rng()


def render(sampler, sigmas=SIGMAS, flow=False, **named):
    model = Mixture(SHAPE, flow)
    return sampler(model, model.start(1, sigmas[0]), sigmas, **named)


def euler(model, x, sigmas, each_step=lambda x: x):
    for sigma, following in itertools.pairwise(sigmas):
        x = each_step(torch.lerp(model(x, sigma.expand(len(x))), x, following / sigma))
    return x


def ancestral(model, x, sigmas, draw):
    def noise(*_):
        return torch.as_tensor(np.asarray(draw(x.numel()))).reshape(x.shape).to(x)

    return sampling.sample_euler_ancestral(model, x, sigmas, disable=True, noise_sampler=noise)


def elsewhere(task):
    """Has another thread do this now, wherever this one is."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(task).result()


@pytest.fixture
def readings(monkeypatch):
    found, read = [], job.read_sampling
    monkeypatch.setattr(job, "read_sampling", lambda *a: found.append(read(*a)) or found[-1])
    return found


def test_two_threads_that_draw_from_torchs_generator_get_different_images_all_sped_up():
    ours = speed_up(sampling.sample_euler_ancestral, calls=8)

    def image(_):
        start = SIGMAS[0] * torch.randn(1, *SHAPE)
        latent = ours(Mixture(SHAPE), start, SIGMAS, disable=True)
        return float(start.sum()), float(latent.sum()), ours.outcome.calls

    with ThreadPoolExecutor(2) as pool:
        starts, images, calls = zip(*pool.map(image, range(20)), strict=True)
    assert (len({*starts}), len({*images}), {*calls}) == (20, 20, {8})


@pytest.mark.parametrize(
    ("seed", "draw"),
    [
        (torch.manual_seed, lambda: float(torch.rand(()))),
        (np.random.seed, np.random.rand),
        (random.seed, random.random),
    ],
    ids=["torch", "numpy", "random"],
)
def test_a_thread_that_draws_in_the_middle_of_a_dry_run_gets_its_own_sequence(seed, draw):
    drawn = []

    class Other:
        """A class is never copied, so this stands for code outside the sampler."""

        def work():
            drawn.append(draw())

    def interrupted(x):
        elsewhere(Other.work)
        return x

    ours = speed_up(euler, calls=6)
    seed(5)
    render(ours, each_step=interrupted)
    seed(5)
    assert len(drawn) > 12 and drawn == [draw() for _ in drawn]
    assert ours.outcome.calls == 6


def test_each_thread_reads_its_own_outcome_and_an_idle_one_the_latest():
    ours = speed_up(euler, calls=6)
    render(ours)
    elsewhere(lambda: render(ours, SIGMAS[2:]))
    assert ours.outcome.ordinary_calls == 12
    assert elsewhere(lambda: ours.outcome).ordinary_calls == 10


@dataclass(slots=True)
class Counter:
    steps: int = 0


@dataclass
class Service:
    """Its sampler keeps state in every common way."""

    requests: list = field(default_factory=list)
    counter: Counter = field(default_factory=Counter)
    lock: object = field(default_factory=threading.Lock)
    runs: int = 0
    total: torch.Tensor = field(default_factory=lambda: torch.zeros(1, *SHAPE))

    def sample(self, model, x, sigmas, note, meanwhile):
        def each_step(x):
            with self.lock:
                self.counter.steps += 1
            self.total[0] += 1 + 0 * x[0]
            note("step"), elsewhere(meanwhile.request)
            return x

        self.runs += 1
        model.runs = getattr(model, "runs", 0) + 1
        return euler(model, x, sigmas, each_step)


def test_the_callers_objects_see_the_real_run_alone_and_lose_nothing_of_other_threads():
    service, notes, made, model = Service(), [], itertools.count(), Mixture(SHAPE)

    class Clients:
        def request():
            service.requests.append(next(made))

    ours = speed_up(service.sample, calls=6)
    ours(model, model.start(1, SIGMAS[0]), SIGMAS, notes.append, Clients)
    assert ours.outcome.calls == 6
    assert 12 < len(service.requests) == next(made)
    assert (service.runs, model.runs, service.counter.steps, len(notes)) == (1, 1, 12, 12)
    assert service.total.unique().tolist() == [12]


def test_a_sampler_that_is_a_module_or_a_closure_may_go_on_from_its_own_state():
    class Resuming(torch.nn.Module):
        x = None

        def forward(self, model, x, sigmas):
            self.x = euler(model, x if self.x is None else self.x, sigmas)
            return self.x

    def closure(held=None):
        def resuming(model, x, sigmas):
            nonlocal held
            return (held := euler(model, x if held is None else held, sigmas))

        return resuming

    for make in (Resuming, closure):
        ours = speed_up(make(), calls=5)
        render(ours, SIGMAS[:7])
        assert off(render(ours, SIGMAS[6:]), render(euler)) < 0.05
        assert (ours.outcome.reason, ours.outcome.calls) == ("", 5)


def reseed_modules_generator(seed):
    MODULES_GENERATOR.bit_generator.state = np.random.PCG64(seed).state


@pytest.mark.parametrize(
    ("seed", "draw"),
    [
        (np.random.seed, lambda size: np.random.randn(size)),
        (random.seed, lambda size: [random.gauss(0, 1) for _ in range(size)]),
        (reseed_modules_generator, lambda size: MODULES_GENERATOR.standard_normal(size)),
    ],
    ids=["numpy", "random", "a module's"],
)
def test_noise_from_a_global_generator_of_another_library_gives_the_ordinary_image(seed, draw):
    ours = speed_up(ancestral)
    seed(3)
    ordinary = render(ancestral, draw=draw)
    seed(3)
    assert torch.equal(render(ours, draw=draw), ordinary)
    assert "NumPy or `random`" in ours.outcome.reason


def from_torch(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda size: torch.randn(size, generator=generator)


def from_random(seed):
    generator = random.Random(seed)
    return lambda size: [generator.gauss(0, 1) for _ in range(size)]


@pytest.mark.parametrize(
    "draws",
    [
        from_torch,
        from_random,
        lambda seed: np.random.default_rng(seed).standard_normal,
        lambda seed: np.random.RandomState(seed).randn,
    ],
    ids=["torch", "random", "numpy", "numpy's old"],
)
def test_a_generator_of_the_callers_gives_a_near_image_and_one_plan(draws, readings):
    ours = speed_up(ancestral, calls=9)
    for seed in (1, 2):
        assert 0 < off(render(ours, draw=draws(seed)), render(ancestral, draw=draws(seed))) < 0.05
    assert readings[0].adds_noise and readings[0] == readings[1]


def test_a_generator_that_is_an_argument_gives_one_plan_even_if_it_is_torchs_own(readings):
    def noisy(model, x, sigmas, generator):
        return ancestral(model, x, sigmas, lambda size: torch.randn(size, generator=generator))

    for generator in (torch.Generator().manual_seed(1), torch.manual_seed(2)):
        render(speed_up(noisy, calls=9), generator=generator)
    assert readings[0].adds_noise and readings[0] == readings[1]


DRAWS = {
    "randn": lambda: torch.randn(3, 20),
    "randn_like": lambda: torch.randn_like(torch.empty(20, 3).T, dtype=torch.float64),
    "rand_like": lambda: torch.rand_like(input=torch.empty(20)),
    "randint_like": lambda: torch.randint_like(torch.empty(20), 3, high=900),
    "randint": lambda: torch.randint(0, 2**63 - 1, ()),
    "out": lambda: torch.randn(20, out=torch.empty(0)),
    "normal": lambda: torch.normal(torch.ones(20), 2.0),
    "normal_": lambda: torch.empty(4, 20)[:, ::2].normal_(1, 2),
    "laplace": lambda: torch.distributions.Laplace(0.0, 1.0).sample([20]),
    "student": lambda: torch.distributions.StudentT(3.0).sample([20]),
    "seeded": lambda: torch.randn(20, generator=torch.Generator().manual_seed(7)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_private_noise_is_what_the_seed_0_gives_and_moves_no_generator(name):
    torch.manual_seed(0)
    expected, state = [DRAWS[name]() for _ in range(2)], torch.get_rng_state()
    with PrivateNoise():
        found = [DRAWS[name]() for _ in range(2)]
    assert all(map(torch.equal, found, expected)) and torch.equal(torch.get_rng_state(), state)


def test_private_noise_arrives_on_the_device_that_was_asked_for():
    with PrivateNoise():
        drawn = torch.randn(20, device="meta"), torch.randn_like(torch.empty(20, device="meta"))
        following = torch.randn(20)
    torch.manual_seed(0)
    assert all(each.is_meta for each in drawn)
    assert torch.equal(following, [torch.randn(20) for _ in range(3)][-1])


@pytest.mark.parametrize("first", [0, 5], ids=["from 1", "img2img"])
def test_a_flow_model_is_known_by_its_sigmas(first):
    times = torch.linspace(1, 0, 21)[first:]
    sigmas, ours = 3 * times / (1 + 2 * times), speed_up(euler)
    latent = render(ours, sigmas, flow=True)
    assert torch.equal(latent, render(speed_up(euler, flow=True), sigmas, flow=True))
    assert 0 < off(latent, render(euler, sigmas, flow=True)) < 0.05


def test_a_sampler_made_by_exec_and_calls_from_numpy():
    made = {}
    exec("def sampler(model, x, sigmas, run): return run(model, x, sigmas)", made)
    ours = speed_up(made["sampler"], calls=np.int64(6), max_error=np.float32(0.05))
    assert off(render(ours, run=euler), render(euler)) < 0.05
    assert json.loads(json.dumps(ours.outcome.as_data()))["calls"] == 6


@pytest.mark.parametrize("speed", ["balanced", "learn"])
def test_an_empty_batch_stays_empty(speed):
    latent = speed_up(euler, speed=speed)(lambda x, _: x / 2, torch.empty(0, *SHAPE), SIGMAS)
    assert latent.shape == (0, *SHAPE)


def test_a_pipeline_or_a_model_in_place_of_a_sampler_is_told_what_to_call():
    class Pipeline(SimpleNamespace):
        def __call__(self, prompt=None, height=None, width=None): ...

    with pytest.raises(ValueError, match=r"optimized_sigmas\.pipelines\.speed_up\(pipe\)"):
        speed_up(Pipeline(scheduler=None, components={}))
    with pytest.raises(ValueError, match=r"function of \(model, x, sigmas\)"):
        speed_up(Mixture())


def test_saving_a_sped_up_sampler_says_what_can_be_saved(tmp_path):
    for save in (calibration_to_text, lambda ours: save_calibration(ours, tmp_path / "file")):
        with pytest.raises(ValueError, match="what `calibrate` returns"):
            save(speed_up(euler))
    assert not list(tmp_path.glob("file*"))
