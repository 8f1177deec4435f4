"""A run that plans again, on a Gaussian mixture whose predictions can be made to jump."""

import numpy as np
import pytest
import torch

from optimized_sigmas.sigmas import speed_up
from optimized_sigmas.sigmas.speeding.plan import Outline
from optimized_sigmas.sigmas.speeding.planning import Problem, flow_euler, plan_of
from optimized_sigmas.sigmas.speeding.surrogate import NOISY, SMOOTH
from support.kdiffusion import sampling
from support.mixture import Mixture

SHAPE = 2, 8, 8
SIGMAS = sampling.get_sigmas_karras(20, 0.03, 14.6)


def render(jumps=(0.0,), **options):
    """Each image's predictions jump by its own share of the posterior's width."""
    mixture, sizes = Mixture(SHAPE), torch.tensor(jumps).reshape(-1, 1, 1, 1)

    def model(x, sigma):
        generator = torch.Generator().manual_seed(round(float(sigma[0]) * 1e4))
        width = sigma[0] / (1 + sigma[0] ** 2).sqrt()
        return mixture(x, sigma) + sizes * width * torch.randn(SHAPE, generator=generator)

    x = mixture.start(1, SIGMAS[0], 1).expand(len(jumps), *SHAPE)
    ours, usual = speed_up(sampling.sample_euler, **options), sampling.sample_euler
    found, ordinary = (each(model, x, SIGMAS, disable=True) for each in (ours, usual))
    return ours.outcome, float((found[-1] - ordinary[-1]).norm() / ordinary[-1].norm())


def test_a_tighter_limit_makes_more_calls_and_each_holds():
    results = {limit: render(max_error=limit) for limit in (0.1, 0.03, 0.005)}
    calls = [outcome.calls for outcome, _ in results.values()]
    assert calls == sorted(set(calls)) and calls[-1] < 20
    for limit, (outcome, error) in results.items():
        assert error < limit == outcome.max_error and not outcome.is_over_limit


def test_a_speed_adds_calls_for_a_model_that_is_hard_to_forecast():
    (calm, _), (hard, error) = render(speed="fast"), render([0.2], speed="fast")
    exact, blind_error = render([0.2], calls=calm.calls)
    assert exact.calls == calm.calls < hard.calls and "It added" in str(hard)
    assert error < min(0.3, blind_error)


def test_a_batch_goes_by_its_worst_image():
    calm, both = (render(jumps, max_error=0.05)[0] for jumps in ([0.0], [0.0, 0.0, 0.0, 0.2]))
    assert both.calls >= render([0.2], max_error=0.05)[0].calls - 1 > calm.calls


def test_a_limit_that_is_missed_is_a_warning_and_data():
    def late_surprise(x, sigma, mixture=Mixture(SHAPE)):  # noqa: B008
        return mixture(x, sigma) + (10 * torch.sin(40 * sigma[0]) if sigma[0] < 2 else 0)

    ours = speed_up(sampling.sample_euler, max_error=0.05)
    ours(late_surprise, Mixture(SHAPE).start(1, SIGMAS[0], 1), SIGMAS, disable=True)
    data = ours.outcome.as_data()
    assert data["is_over_limit"] and data["is_warning"]
    assert "max_error 0.05 was missed" in data["text"]


def test_calls_overrules_max_error_and_that_overrules_the_speed():
    limited = [render(speed=speed, max_error=0.03)[0].real for speed in ("gentle", "fast")]
    assert limited[0] == limited[1]
    exact, _ = render(calls=4, max_error=0.001)
    assert (exact.calls, exact.max_error) == (4, None) and "calls overrules max_error" in str(exact)


@pytest.mark.parametrize("limit", [-0.1, 5, float("nan"), "5%"])
def test_a_bad_limit_is_named(limit):
    with pytest.raises(ValueError, match="max_error"):
        speed_up(sampling.sample_euler, max_error=limit)


def test_a_change_of_plan_changes_no_answer_that_was_given():
    euler = flow_euler(20, 3)
    problem = Problem(sampler=euler, octaves=5, flow=True, surrogates=(SMOOTH, NOISY))
    before = plan_of(problem, Outline(real=(0, 2, 9, 15, 19)))
    after = plan_of(problem, Outline(real=(0, 2, 9, 12, 13, 17), guided_from=10))
    np.testing.assert_array_equal(before.answers[:10], after.answers[:10])
    assert not np.allclose(before.answers[10], after.answers[10])
