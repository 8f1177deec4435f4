import pytest
import torch

from optimized_sigmas.sigmas import (
    CalibrationError,
    NoiseSchedule,
    calibrate,
    optimize_sigmas,
    sample_unipc,
)
from optimized_sigmas.sigmas.calibration.check import pick_winner
from optimized_sigmas.sigmas.calibration.probe import PROBE_VALUES, Probe
from optimized_sigmas.sigmas.calibration.report import CALIBRATED, EULER, UNCALIBRATED, Report
from optimized_sigmas.sigmas.calibration.teacher import run_teacher
from support.calibrations import SD15, small_calibration
from support.mixture import Mixture, distance


def fit(model, steps=5, rows=16, **options):
    return calibrate(model, Mixture().start(rows, SD15.sigma_max), SD15, steps, **options)


@pytest.mark.parametrize("name", ["sd15", "sdxl_ztsnr", "edm", "sd3"])
@pytest.mark.parametrize("denoise", [1, 0.6])
def test_it_halves_the_error_on_unseen_noise_at_exactly_steps_calls(name, denoise):
    schedule = NoiseSchedule.named(name)
    model = Mixture((2, 8, 8), schedule.flow)
    plain = optimize_sigmas(schedule, 5, denoise=denoise)
    result = calibrate(model, model.start(6, plain[0]), schedule, 5, denoise=denoise)
    x = model.start(16, plain[0], seed=2)
    model.sigmas.clear()
    image = result.sample(model, x, result.sigmas)
    assert len(model.sigmas) == 5
    assert (result.sigmas[0], result.sigmas[-1]) == (plain[0], 0)
    exact = model.solve(x, plain[0])
    before = distance(sample_unipc(model, x, plain, flow=schedule.flow), exact)
    assert distance(image, exact) < 0.5 * before


@pytest.mark.parametrize(
    ("effort", "steps", "budget"),
    [
        *(("quick", steps, 120) for steps in (1, 2, 5)),
        *(("default", steps, 400) for steps in (1, 4, 5)),
        ("thorough", 5, 1600),
        ("quick", 40, 960),
        ("default", 12, 960),
    ],
)
def test_it_keeps_to_its_budget_and_reports_what_it_spent(effort, steps, budget):
    model, shown = Mixture(), []
    result = fit(model, steps, effort=effort, progress=lambda *state: shown.append(state))
    assert sum(model.batches) == result.report.evaluations <= budget
    assert shown[-1] == (result.report.evaluations, budget)
    assert result.report.error_after <= result.report.error_before


@pytest.mark.parametrize("shape", [(1,), (3, 40), (1, 2500), (2, 5, 7), (2, 3, 40, 70), (2, 1, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_any_latent_shape_and_dtype_works(shape, dtype):
    model = Mixture(shape)
    noise = model.start(2, SD15.sigma_max).to(dtype)
    result = calibrate(model, noise, SD15, 3, effort="quick")
    image = result.sample(model, noise, result.sigmas)
    assert (image.shape, image.dtype) == (noise.shape, dtype)
    assert image.abs().max() < 10


def test_a_model_that_ignores_its_input_is_no_trouble():
    result = fit(lambda x, sigma: torch.zeros_like(x), effort="quick")
    assert not result.sample(lambda x, sigma: x * 0, torch.ones(1, 8), result.sigmas).any()


def test_it_runs_in_inference_mode_in_the_users_batches_and_leaves_the_seed_alone():
    mixture, state = Mixture(), torch.get_rng_state()

    def model(x, sigma, prompt):
        assert torch.is_inference_mode_enabled()
        assert prompt == "cat"
        return mixture(x, sigma)

    in_pairs = fit(model, batch_size=2, extra_args={"prompt": "cat"})
    assert max(mixture.batches) == 2
    assert in_pairs.plan == fit(mixture).plan
    assert torch.equal(torch.get_rng_state(), state)


def test_every_prompt_is_used():
    prompts = [Mixture(seed=seed) for seed in range(3)]
    result = fit(prompts)
    assert all(prompt.batches for prompt in prompts)
    assert sum(sum(prompt.batches) for prompt in prompts) == result.report.evaluations


def test_a_second_step_count_reuses_the_teacher_unless_the_noise_differs():
    model = Mixture()
    teacher = fit(model).teacher
    assert fit(model, 6, teacher=teacher).teacher is teacher
    assert fit(model, 20, teacher=teacher).teacher is not teacher
    other = model.start(6, SD15.sigma_max, seed=9)
    assert calibrate(model, other, SD15, 6, teacher=teacher).teacher is not teacher


def test_the_teachers_path_stays_under_the_memory_cap():
    model = Mixture((4, 16, 16))
    result = calibrate(model, model.start(6, SD15.sigma_max), SD15, 4, memory_cap=700_000)
    assert 0 < result.teacher.path.nbytes <= 700_000


def test_the_probe_of_a_video_is_bounded_and_sees_every_channel():
    video = torch.arange(16.0)[None, :, None, None, None].expand(1, 16, 9, 60, 104)
    spectrum = Probe(video.shape[1:])(video)
    assert spectrum.size == PROBE_VALUES
    tile_means = spectrum.reshape(-1, 32 * 32)[:, 0] / 32
    assert set(tile_means.round()) == set(range(16))


def test_the_teacher_can_be_read_between_its_steps():
    model = Mixture()
    noise = model.start(3, SD15.sigma_max)
    teacher = run_teacher(model, noise, SD15, SD15.sigma_max, 60)
    for sigma in (10, 1.234, 0.1, 0):
        exact = model.solve(noise, SD15.sigma_max, sigma).numpy()
        assert teacher.state_at(sigma, range(3)) == pytest.approx(exact, abs=5e-3)


def test_a_fit_that_does_not_carry_over_is_dropped_and_the_user_is_told():
    # Noises 0 to 3 are fitted and 4 and 5 checked, so the check meets another model.
    fitted, checked = Mixture(deviation=6.0), Mixture(deviation=0.3)
    result = fit([fitted] * 4 + [checked] * 2)
    assert result.report.winner != CALIBRATED
    assert f"did not win clearly at 5 steps, so this is {result.report.winner}" in str(
        result.report
    )
    assert result.input_scale == 1


def test_a_close_call_goes_to_the_uncalibrated_pair():
    assert pick_winner({UNCALIBRATED: 1, CALIBRATED: 0.97, EULER: 2}, 5) == UNCALIBRATED
    assert pick_winner({UNCALIBRATED: 1, CALIBRATED: 0.85, EULER: 2}, 5) == CALIBRATED
    assert pick_winner({UNCALIBRATED: 1, CALIBRATED: 0.85, EULER: 2}, 20) == UNCALIBRATED
    assert pick_winner({UNCALIBRATED: 1, CALIBRATED: 0.6, EULER: 0.5}, 5) == EULER


def test_the_report_gives_errors_match_cost_and_payoff():
    text = str(Report(5, CALIBRATED, {UNCALIBRATED: 0.2, CALIBRATED: 0.05}, 25, 390, 12.0))
    for fact in ("0.2 before, 0.05 after", "about 25 steps", "390 model evaluations", "20 images"):
        assert fact in text


def test_other_sigmas_are_refused_with_what_to_link():
    with pytest.raises(ValueError, match="Link the SIGMAS output"):
        small_calibration().sample(Mixture(), torch.zeros(1, 8), optimize_sigmas(SD15, 4))


def out_of_memory(x, sigma):
    raise torch.cuda.OutOfMemoryError("CUDA out of memory")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x, sigma: x * torch.nan, "NaN or infinity at sigma 14.6"),
        (lambda x, sigma: x[:1], "returned shape"),
        (out_of_memory, "ran out of memory"),
    ],
)
def test_a_failing_model_gives_a_clear_error(model, message):
    with pytest.raises(CalibrationError, match=message):
        fit(model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "steps is 0"),
        ({"steps": 41}, "from 1 to 40"),
        ({"effort": "max"}, "quick, default, thorough"),
        ({"denoise": 0}, "denoise is 0"),
        ({"noise": torch.ones(1, 8)}, "at least 2"),
        ({"noise": torch.full((2, 8), torch.nan)}, "noise holds NaN"),
        ({"noise": [1, 2]}, "floating-point tensor"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"memory_cap": 10}, "memory_cap is 10"),
        ({"model": []}, "model"),
    ],
)
def test_bad_arguments_are_refused_before_any_model_call(arguments, message):
    given = {"model": out_of_memory, "noise": torch.ones(2, 8), "schedule": SD15, "steps": 5}
    with pytest.raises(ValueError, match=message):
        calibrate(**given | arguments)
