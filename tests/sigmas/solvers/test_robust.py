"""The preset and the solver `robust`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from optimized_sigmas.sigmas import (
    NoiseSchedule,
    optimize_sigmas,
    sample_dpmpp,
    sample_robust,
    split_sigmas,
)
from optimized_sigmas.sigmas.noise.noise_schedule import NAMES, signal_level
from optimized_sigmas.sigmas.solvers.robust_solver import robust_plan
from optimized_sigmas.sigmas.steps.free_pair import robust_sigmas
from optimized_sigmas.sigmas.store.cached_sigmas import host_sigmas
from support.mixture import Mixture, distance

SD15 = NoiseSchedule.named("sd15")
SCHEDULES = {name: NoiseSchedule.named(name) for name in NAMES} | {
    f"shift {shift}": NoiseSchedule.named("flow", shift=shift) for shift in (0.5, 2, 5, 30)
}


def robust(schedule, steps, **options):
    return optimize_sigmas(schedule, steps, preset="robust", **options)


def simple(schedule, steps):
    return schedule.table[np.arange(steps) * len(schedule.table) // steps]


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize("dropped", [0, 1], ids=["most samplers", "uni_pc"])
def test_more_denoise_never_starts_lower_and_starts_near_simple(name, dropped):
    schedule = SCHEDULES[name]
    asked = {total: host_sigmas(schedule, total, preset="robust") for total in range(1, 202)}
    for steps in range(1, 31):
        totals = range(steps + dropped, int(steps / 0.15) + dropped + 1)
        kept = steps + dropped
        starts = np.array([float(asked[total][total - kept]) for total in totals])
        assert (np.diff(starts) <= 0).all(), steps
        if steps >= 4:
            ratios = starts / [simple(schedule, total)[total - kept] for total in totals]
            assert np.abs(np.log(ratios)).max() <= np.log(1.25), steps


@given(
    name=st.sampled_from(sorted(SCHEDULES)),
    steps=st.integers(1, 25) | st.integers(1, 10_000),
    denoise=st.just(1.0) | st.floats(0.05, 1) | st.floats(1e-9, 1),
)
def test_the_sigmas_fall_from_simples_start_and_stay_in_the_models_range(name, steps, denoise):
    schedule = SCHEDULES[name]
    sigmas = robust(schedule, steps, denoise=denoise)
    assert (sigmas.dtype, len(sigmas), sigmas[-1]) == (torch.float32, steps + 1, 0)
    assert (sigmas.diff() < 0).all()
    assert sigmas[0] == optimize_sigmas(schedule, steps, denoise=denoise, objective="none")[0]
    assert sigmas[-2] > 0.94 * schedule.sigma_min
    assert torch.equal(robust_sigmas(schedule, float(sigmas[0]), steps), sigmas)


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize("denoise", [1, 0.6, 0.2])
def test_no_step_is_wasted_beside_another(name, denoise):
    schedule = SCHEDULES[name]
    for steps in range(3, 41):
        times = np.searchsorted(-schedule.table, -robust(schedule, steps, denoise=denoise).numpy())
        assert np.diff(times[:-1]).min() > 0.1 * denoise * len(schedule.table) / steps, steps


@pytest.mark.parametrize("steps", [4, 8, 20])
def test_more_shift_raises_the_sigmas_before_the_last_two(steps):
    rows = [robust(NoiseSchedule.named("flow", shift=s), steps)[1:-3] for s in (1, 2, 3, 8, 20)]
    assert (torch.stack(rows).diff(dim=0) > 0).all()


@pytest.mark.parametrize("name", ["flow", "wan", "sdxl", "sdxl_ztsnr"])
@pytest.mark.parametrize("steps", [2, 6, 40])
@pytest.mark.parametrize("boundary", [0.0001, 0.571, 0.875, 0.9999])
def test_a_step_lands_on_the_boundary(name, steps, boundary):
    sigmas = robust(SCHEDULES[name], steps, boundary=boundary)
    high, low = split_sigmas(sigmas, boundary)
    assert high[-1] == low[0] == torch.tensor(boundary)
    assert (len(sigmas), sigmas[0], sigmas[-1]) == (steps + 1, SCHEDULES[name].sigma_max, 0)
    assert (sigmas.diff() < 0).all()


def test_overrides_replace_the_models_limits():
    sigmas = robust(SD15, 12, sigma_max=30, sigma_min=0.3)
    assert sigmas[0] == 30
    assert sigmas[-2] > 0.3


def test_the_papers_options_are_refused_unless_they_name_an_objective():
    with pytest.raises(ValueError, match="robust has no options, and was given p"):
        robust(SD15, 5, p=1)
    assert torch.equal(robust(SD15, 5, objective="released"), optimize_sigmas(SD15, 5))


@pytest.mark.parametrize("name", ["sd15", "sdxl_ztsnr", "sd3", "vp_linear", "edm"])
@pytest.mark.parametrize("guidance", [1, 12])
def test_the_solver_converges_faster_than_first_order(name, guidance):
    schedule = SCHEDULES[name]
    model, first = Mixture(flow=schedule.flow), schedule.sigma_max * (1 - 1e-7)
    start = model.start(8, first)
    exact = model.solve(start, first)
    sigmas = robust(schedule, 60)
    ours = sample_robust(model, start, sigmas, flow=model.flow, guidance=guidance)
    first_order = sample_dpmpp(model, start, sigmas, flow=model.flow, order=1)
    assert distance(ours, exact) < min(distance(first_order, exact) / 4, 0.005)


@given(
    levels=st.lists(st.floats(0, 1, width=32), min_size=2, max_size=12),
    flow=st.booleans(),
    guidance=st.none() | st.floats(-5, 100),
)
def test_any_falling_sigmas_get_bounded_weights(levels, flow, guidance):
    sigmas = sorted((level * (1 if flow else 100) for level in levels), reverse=True)
    plan = robust_plan(sigmas, flow, guidance)
    assert [step.sigma for step in plan] == sigmas[:-1]
    assert all(abs(weight) < 20 for step in plan for weight in step.weights)


@pytest.mark.parametrize("flow", [False, True])
@pytest.mark.parametrize("end", [0, 0.1])
def test_an_image_that_the_model_is_sure_of_is_kept_in_img2img(flow, end):
    sigmas, image = torch.tensor([0.6, 0.4, 0.4, 0.3, 0.2, end]), torch.full((1, 3), 2.0)
    first, last = signal_level([0.6, end], flow).tolist()
    result = sample_robust(lambda *_: image, first * image + 0.6, sigmas, flow=flow, guidance=12)
    torch.testing.assert_close(result, last * image + end, rtol=1e-3, atol=0)


def test_bad_arguments_say_what_to_change():
    with pytest.raises(ValueError, match="guidance is nan"):
        robust_plan([1, 0], False, float("nan"))
    with pytest.raises(ValueError, match="rising"):
        robust_plan([0, 1], False)


@pytest.mark.parametrize("steps", [4, 5, 8])
def test_on_a_table_even_in_lambda_the_last_call_moves_up(steps):
    edm = SCHEDULES["edm"]
    assert robust(edm, steps)[-2] > 2 * simple(edm, steps)[-1]


RELEASED = json.loads(
    (Path(__file__).parents[2] / "fixtures" / "released_robust_plans.json").read_text()
)


@pytest.mark.parametrize("run", RELEASED, ids=lambda run: f"{run['model']} {run['guidance']}")
def test_plans_on_sd15_flow_and_zero_terminal_snr_are_the_released_ones(run):
    plan = robust_plan(run["sigmas"], SCHEDULES[run["model"]].flow, run["guidance"])
    for step, weights in zip(plan, run["weights"], strict=True):
        assert step.weights == pytest.approx(weights, rel=1e-12)


@pytest.mark.parametrize("name", ["vp_linear", "vp_cosine"])
@pytest.mark.parametrize("steps", [4, 5, 6, 8, 12])
def test_errors_in_the_predicted_noise_grow_less_than_twice_as_much_as_with_euler(name, steps):
    sigmas = robust(SCHEDULES[name], steps).double()
    high = sigmas[: int((sigmas > 15).sum()) + 2]

    def wrong(x, sigma):  # each call is off by 1 in the noise, in a direction of its own
        return sigma[:, None] * (high == sigma)

    start = torch.zeros(1, len(high)).double()
    euler = sample_dpmpp(wrong, start, high, order=1)
    assert sample_robust(wrong, start, high, guidance=1).norm() < 2 * euler.norm()
