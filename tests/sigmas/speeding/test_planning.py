"""Reading a sampler, and the plans that follow from it."""

import itertools

import numpy as np
import pytest
import torch

from optimized_sigmas.sigmas import Outcome
from optimized_sigmas.sigmas.speeding.options import SpeedUpOptions
from optimized_sigmas.sigmas.speeding.plan import RULE
from optimized_sigmas.sigmas.speeding.planning import Problem, first_calls, flow_euler
from optimized_sigmas.sigmas.speeding.reading import read_sampler
from optimized_sigmas.sigmas.speeding.surrogate import GUIDED, NOISY, octaves_of


def shifted(steps, shift):
    times = torch.linspace(1, 0, steps + 1)
    return shift * times / (1 + (shift - 1) * times)


def read_euler(sigmas, noise=0.0):
    def euler(model, x):
        generator = torch.Generator().manual_seed(0)
        for sigma, following in itertools.pairwise(sigmas):
            x = torch.lerp(model(x, sigma), x, following / sigma)
            x = x + noise * following * torch.randn(x.shape, generator=generator)
        return x

    return read_sampler(euler, torch.empty(1, 4, 32, 32), float(sigmas[0]), float(sigmas[-1]))


def real_calls(sampler, octaves=5, **options):
    problem = Problem(sampler=sampler, octaves=octaves, flow=True, surrogates=(GUIDED, NOISY))
    return first_calls(problem, SpeedUpOptions(**options))


def test_the_dry_runs_find_the_closed_form_of_eulers_method():
    found, exact = read_euler(shifted(20, 3)), flow_euler(20, 3)
    np.testing.assert_allclose(found.response, exact.response, rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(found.start, exact.start, rtol=1e-3, atol=1e-7)
    assert not found.adds_noise


def test_added_noise_is_measured_and_leaves_the_response_as_it_is():
    sigmas = shifted(20, 3)
    found = read_euler(sigmas, noise=0.3)
    np.testing.assert_allclose(
        np.abs(np.diag(found.noise[1:])), 0.3 * sigmas[1:], rtol=0.05, atol=1e-6
    )
    np.testing.assert_allclose(found.response, flow_euler(20, 3).response, atol=1e-4)


ENDS_EARLY = pytest.mark.xfail(strict=True, reason="At shift 3 the last real call is 48.")


@pytest.mark.parametrize("shift", [pytest.param(3.0, marks=ENDS_EARLY), 3.158, 3.16, 3.3])
def test_at_fluxs_size_the_calls_lie_as_others_found_best(shift):
    """Every set in github.com/nanguoyu/Golden-Path-Hypothesis has this shape."""
    real = real_calls(read_euler(shifted(50, shift)), octaves_of((16, 128, 128)), calls=13)
    assert len(real) == 13
    assert sum(call < 11 for call in real) >= 5 and real[-1] == 49


@pytest.mark.parametrize("octaves", [4, 5, 6, 7, 8])
def test_the_commonest_render_gets_the_calls_that_the_manual_gives(octaves):
    sampler = read_euler(shifted(20, 3))
    found = [len(real_calls(sampler, octaves, speed=s)) for s in ("gentle", "balanced", "fast")]
    assert found == [13, 10, 6]


def test_the_low_half_of_a_schedule_takes_far_fewer_calls():
    assert len(real_calls(read_euler(shifted(40, 3)[20:]))) <= 6


def test_a_long_run_and_many_typed_calls_are_planned():
    real = real_calls(read_euler(shifted(100, 3)), calls=70)
    assert len(set(real)) == 70 and real[0] == 0


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (0.0004, "10 of 20 calls, under 0.1% off."),
        (0.0213, "10 of 20 calls, about 2% off."),
        (0.18, "10 of 20 calls, about 18% off. Details will differ from the ordinary image."),
        (1.234, "10 of 20 calls, about 120% off. Expect a visibly different image."),
    ],
)
def test_the_line(error, line):
    outcome = Outcome(ordinary_calls=20, real=tuple(range(10)), error=error, rule=RULE)
    assert str(outcome) == outcome.as_data()["text"] == line
    assert outcome.is_warning == ("differ" in line)
