import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from optimized_sigmas.sigmas import NoiseSchedule, optimize_sigmas, split_sigmas
from optimized_sigmas.sigmas.noise.noise_schedule import NAMES
from optimized_sigmas.sigmas.steps.options import OBJECTIVES, STARTS
from optimized_sigmas.sigmas.store.cached_sigmas import host_sigmas

SD15 = NoiseSchedule.named("sd15")


def assert_well_formed(sigmas, steps):
    assert sigmas.dtype == torch.float32
    assert sigmas.shape == (steps + 1,)
    assert sigmas[-1] == 0
    assert (sigmas.diff() < 0).all()


def test_sd15_at_five_steps_is_the_papers():
    expected = [14.615, 2.289, 1.073, 0.589, 0.295, 0]
    assert optimize_sigmas(SD15, 5).tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("steps", [1, 2, 3, 12, 20, 21, 10_000])
def test_every_named_schedule_runs_from_its_top_and_stays_in_range(name, steps):
    schedule = NoiseSchedule.named(name)
    sigmas = optimize_sigmas(schedule, steps)
    assert_well_formed(sigmas, steps)
    assert sigmas[0] == schedule.sigma_max
    assert sigmas[-2] >= schedule.sigma_min * (1 - 1e-6)


@st.composite
def schedules(draw):
    flow = draw(st.booleans())
    top = draw(st.floats(0.5, 1) if flow else st.floats(0.5, 5000))
    gaps = np.array(draw(st.lists(st.floats(0, 1), min_size=1, max_size=30))) + 1e-3
    table = top * np.exp(-draw(st.floats(0.01, 14)) * np.append(0, gaps.cumsum()) / gaps.sum())
    return NoiseSchedule.from_sigmas(table[:: draw(st.sampled_from([1, -1]))], flow)


@given(
    schedule=schedules(),
    steps=st.integers(1, 25) | st.integers(1, 10_000),
    denoise=st.just(1.0) | st.floats(1e-9, 1),
    start=st.sampled_from(STARTS),
    objective=st.sampled_from(OBJECTIVES),
)
def test_any_table_gives_well_formed_sigmas(schedule, steps, denoise, start, objective):
    options = {"denoise": denoise, "start": start, "objective": objective, "cache": False}
    sigmas = optimize_sigmas(schedule, steps, **options)
    assert_well_formed(sigmas, steps)
    assert float(sigmas[0]) in schedule.table


def test_half_denoise_starts_halfway_and_is_optimised_for_the_steps_that_run():
    sigmas = optimize_sigmas(SD15, 4, denoise=0.5)
    assert_well_formed(sigmas, 4)
    assert sigmas[0] == pytest.approx(1.6129, abs=1e-4)  # timestep 499
    lower_half = NoiseSchedule.from_sigmas(SD15.table[500:])
    assert sigmas.tolist() == pytest.approx(optimize_sigmas(lower_half, 4).tolist(), rel=1e-4)


@pytest.mark.parametrize("name", ["sd15", "sdxl_ztsnr", "flux", "wan"])
@pytest.mark.parametrize(("steps", "denoise"), [(100, 0.1), (2, 0.01), (5, 1e-4), (10_000, 1e-300)])
def test_tiny_denoise_still_falls_strictly(name, steps, denoise):
    assert_well_formed(optimize_sigmas(NoiseSchedule.named(name), steps, denoise=denoise), steps)


def test_denoise_zero_is_empty_as_in_comfyui():
    assert optimize_sigmas(SD15, 5, denoise=0).shape == (0,)


def test_a_dropdown_may_ask_for_no_steps_or_for_more_than_the_limit():
    assert host_sigmas(SD15, 0).tolist() == [0]
    assert_well_formed(host_sigmas(SD15, 20_000), 20_000)


@pytest.mark.parametrize("steps", [4, 5, 8, 10, 20])
def test_zero_terminal_snr_wastes_no_steps_near_the_top(steps):
    sigmas = optimize_sigmas(NoiseSchedule.named("sdxl_ztsnr"), steps)
    assert sigmas[0] == pytest.approx(4518.76, abs=0.01)
    assert sigmas[1] < 100  # 20 steps even in λ would spend seven calls above this


def test_a_flow_models_shift_moves_the_sigmas_as_it_moves_its_own():
    plain = optimize_sigmas(NoiseSchedule.named("flow"), 6)
    for shift in (3, 8):
        shifted = optimize_sigmas(NoiseSchedule.named("flow", shift=shift), 6)
        assert shifted[0] == 1
        torch.testing.assert_close(shifted, shift * plain / (1 + (shift - 1) * plain))


@pytest.mark.parametrize("shift", [1, 3, 5, 8, 50])
@pytest.mark.parametrize("steps", [2, 6, 40])
@pytest.mark.parametrize("boundary", [0.001, 0.875, 0.9999])
def test_a_step_lands_on_the_boundary_and_both_halves_share_it(shift, steps, boundary):
    sigmas = optimize_sigmas(NoiseSchedule.named("wan", shift=shift), steps, boundary=boundary)
    assert_well_formed(sigmas, steps)
    high, low = split_sigmas(sigmas, boundary)
    assert high[-1] == low[0] == torch.tensor(boundary)
    assert (high[0], len(high) + len(low)) == (1, steps + 2)


def test_overrides_replace_the_models_limits():
    sigmas = optimize_sigmas(SD15, 12, sigma_max=30, sigma_min=0.3)
    assert sigmas[0] == 30
    assert sigmas[-2] > 0.3


@pytest.mark.parametrize("cache", [True, False])
def test_writing_into_the_sigmas_does_not_change_the_next_ones(cache):
    original = optimize_sigmas(SD15, 5, cache=cache).clone()
    optimize_sigmas(SD15, 5, cache=cache).zero_()
    assert torch.equal(optimize_sigmas(SD15, 5, cache=cache), original)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(
            ({"steps": bad}, "steps is .* from 1 to 10,000")
            for bad in (0, -1, 10_001, 2.5, math.nan, True, "5")
        ),
        *(({"denoise": bad}, "denoise is .* from 0 to 1") for bad in (math.nan, -0.1, 1.5, None)),
        ({"p": math.nan}, "p is nan"),
        ({"preset": "best"}, "Unknown preset 'best'; use one of: paper"),
        ({"start": "karras"}, "Unknown start"),
        ({"order": 4}, "order is 4"),
        ({"order": [1, 2]}, "2 entries for 5 steps"),
        ({"boundary": 20}, "lower the boundary"),
        ({"steps": 1, "boundary": 1}, "at least 2 steps"),
        ({"sigma_max": 1, "sigma_min": 2}, "must be below"),
        ({"schedule": "sd15"}, "NoiseSchedule.named"),
    ],
)
def test_bad_arguments_say_what_to_change(arguments, message):
    with pytest.raises(ValueError, match=message):
        optimize_sigmas(**{"schedule": SD15, "steps": 5} | arguments)
