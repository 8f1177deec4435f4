"""`speed_up` on k-diffusion's own samplers, with no host."""

import inspect
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from optimized_sigmas.sigmas import speed_up
from support.kdiffusion import sampling
from support.mixture import Mixture, off

SHAPE = 2, 8, 8
SIGMAS = sampling.get_sigmas_karras(20, 0.03, 14.6)


def render(sampler, seed=1, sigmas=SIGMAS, shape=SHAPE, **named):
    """The latent, and the number of model calls."""
    model = Mixture(shape)
    torch.manual_seed(seed)
    latent = sampler(model, model.start(2, sigmas[0], seed), sigmas, disable=True, **named)
    return latent, len(model.sigmas)


@pytest.mark.parametrize("name", ["euler", "heun", "dpm_2", "lms", "dpmpp_2m", "euler_ancestral"])
def test_it_makes_the_calls_that_it_states_and_lands_nearer_than_fewer_steps(name, cache_folder):
    usual = getattr(sampling, f"sample_{name}")
    ours, (ordinary, usual_calls) = speed_up(usual), render(usual)
    latent, calls = render(ours)
    assert (ours.outcome.calls, ours.outcome.ordinary_calls) == (calls, usual_calls)
    # The speed asks for half, and any more are for its ceiling, which the line must then name.
    added = re.search(r"It added (\d+) to stay under 20%", str(ours.outcome))
    assert calls - (int(added[1]) if added else 0) <= 0.5 * usual_calls
    assert not added or name == "euler_ancestral"
    as_few = sampling.get_sigmas_karras(round(20 * calls / usual_calls), 0.03, 14.6)
    assert 0 < off(latent, ordinary) < 0.5 * off(render(usual, sigmas=as_few)[0], ordinary)
    assert 0 < ours.outcome.error < 0.2
    assert not cache_folder.exists()


@pytest.mark.parametrize("shape", [(3,), (4, 50), (2, 3, 6, 10)], ids=str)
def test_points_audio_and_video_are_sped_up(shape):
    ordinary = render(sampling.sample_euler, shape=shape)[0]
    latent, calls = render(speed_up(sampling.sample_euler), shape=shape)
    assert calls <= 10 and off(latent, ordinary) < 0.05


def test_the_samplers_own_options_and_callback_pass_through():
    ours, steps, drawn = speed_up(sampling.sample_euler_ancestral), [], []

    def noise(*_):
        drawn.append(None)
        return torch.randn(2, *SHAPE)

    ordinary = render(sampling.sample_euler_ancestral, eta=0.5, noise_sampler=noise)[0]
    latent = render(ours, eta=0.5, noise_sampler=noise, callback=steps.append)[0]
    assert off(latent, ordinary) < 0.05
    assert [step["i"] for step in steps] == list(range(20))
    assert len(drawn) == 2 * 19
    assert "eta" in inspect.signature(ours).parameters


def test_options_by_position_a_bare_signature_and_autograd_work_as_without_us():
    model, ours = Mixture(SHAPE), speed_up(sampling.sample_euler_ancestral)
    x = model.start(1, SIGMAS[0])
    assert (
        off(ours(model, x, SIGMAS, None, None, True, 0.0), sampling.sample_euler(model, x, SIGMAS))
        < 0.05
    )

    def bare(model, x, sigmas):
        return sampling.sample_euler.__wrapped__(model, x, sigmas, disable=True)

    for speed, calls in (("learn", 20), ("fast", 6)):
        ours = speed_up(bare, speed=speed, calls=6)
        assert ours(model, x.clone().requires_grad_(), SIGMAS).requires_grad
        assert ours.outcome.calls == calls


@pytest.mark.parametrize("speed", ["off", "learn"])
def test_off_and_learn_are_the_ordinary_render(speed):
    ordinary, calls = render(sampling.sample_euler_ancestral)
    latent, our_calls = render(speed_up(sampling.sample_euler_ancestral, speed=speed))
    assert torch.equal(latent, ordinary) and our_calls == calls


def test_what_is_learnt_stays_in_the_sampler():
    ours = speed_up(sampling.sample_euler, speed="learn")
    render(ours)
    ours.speed = "fast"
    render(ours, seed=2)
    assert ours.outcome.source == "learnt"
    render(ours, sigmas=SIGMAS[3:])
    assert ours.outcome.source == "surrogate"


@pytest.mark.parametrize("steps", [0, 1, 2, 200])
def test_a_run_that_is_too_short_or_too_long_is_unchanged(steps):
    sigmas = sampling.get_sigmas_karras(200, 0.03, 14.6)[-steps - 1 :]
    ours = speed_up(sampling.sample_euler)
    assert torch.equal(
        render(ours, sigmas=sigmas)[0], render(sampling.sample_euler, sigmas=sigmas)[0]
    )
    assert "Unchanged, because" in str(ours.outcome)


WEIGHTS = st.sampled_from([0, 1, -1, 0.5, 0.01, 3, 1e12, float("nan")])


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([1e-30, 0.01, 0.3, 0.5, 0.999, 1]), min_size=2, max_size=9),
    st.tuples(WEIGHTS, WEIGHTS, WEIGHTS, WEIGHTS),
    st.sampled_from([0, 1, 1.5]),
    st.booleans(),
)
def test_no_sampler_gets_an_error_or_more_calls_than_without_us(levels, weights, churn, flow):
    def odd(model, x, sigmas, **_):
        x, earlier = weights[0] * x, 0
        for sigma in sigmas[:-1]:
            denoised = model(x, churn * sigma.expand(len(x)))
            x = 0.5 * x + weights[1] * denoised + weights[2] * earlier
            x, earlier = x + weights[3] * torch.randn_like(x), denoised
        return x

    ours, sigmas = speed_up(odd, speed="learn", flow=flow), torch.tensor([1, *levels, 0])
    for ours.speed in ("fast", "learn", "balanced"):
        assert render(ours, sigmas=sigmas)[1] == ours.outcome.calls <= len(levels) + 1


@pytest.mark.parametrize("options", [{"speed": "warp"}, {"calls": -1}, {"sampler": "euler"}])
def test_a_bad_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        speed_up(**{"sampler": sampling.sample_euler} | options)
