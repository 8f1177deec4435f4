import numpy as np
import pytest
import torch

from optimized_sigmas.sigmas import (
    CalibrationError,
    NoiseSchedule,
    calibrate,
    optimize_sigmas,
    sample_dpmpp,
    sample_unipc,
)
from optimized_sigmas.sigmas.calibrating.report import CALIBRATED, FREE_PAIR, UNCALIBRATED, Report
from optimized_sigmas.sigmas.calibrating.verdict import wins
from optimized_sigmas.sigmas.learning.probe import PROBE_VALUES, Probe
from support.calibrations import SD15, small_calibration
from support.mixture import Guided, Mixture, distance


def fit(model, steps=5, rows=16, **options):
    return calibrate(model, Mixture().start(rows, SD15.sigma_max), SD15, steps, **options)


SETTINGS = [
    (name, denoise) for name in ("sd15", "sdxl_ztsnr", "edm", "sd3") for denoise in (1, 0.6)
]


def error_ratio(name, denoise, effort):
    """Calibrated over uncalibrated, on unseen noise and at exactly `steps` calls."""
    schedule = NoiseSchedule.named(name)
    model = Mixture((2, 8, 8), schedule.flow)
    plain = optimize_sigmas(schedule, 5, denoise=denoise)
    result = calibrate(model, model.start(8, plain[0]), schedule, 5, denoise=denoise, effort=effort)
    x = model.start(16, plain[0], seed=2)
    model.sigmas.clear()
    image = result.sample(model, x, result.sigmas)
    assert len(model.sigmas) == 5
    assert (result.sigmas[0], result.sigmas[-1]) == (plain[0], 0)
    exact = model.solve(x, plain[0])
    before = distance(sample_unipc(model, x, plain, flow=schedule.flow), exact)
    return distance(image, exact) / before


@pytest.mark.parametrize(("name", "denoise"), SETTINGS)
def test_a_thorough_fit_halves_the_error_in_every_setting(name, denoise):
    assert error_ratio(name, denoise, "thorough") < 0.5


def test_two_noises_halve_the_error_on_average():
    assert np.mean([error_ratio(*setting, "default") for setting in SETTINGS]) < 0.5


@pytest.mark.parametrize(
    ("effort", "steps", "budget"),
    [
        *(("quick", steps, 45) for steps in (1, 2, 5)),
        *(("default", steps, 60) for steps in (1, 4, 5)),
        ("thorough", 5, 320),
        ("quick", 40, 360),
        ("default", 6, 72),
        ("default", 12, 144),
    ],
)
def test_it_keeps_to_its_budget_and_reports_what_it_spent(effort, steps, budget):
    model, shown = Mixture(), []
    result = fit(model, steps, effort=effort, progress=lambda *state: shown.append(state))
    assert sum(model.batches) == result.report.evaluations <= budget
    assert [calls for calls, _ in shown] == list(range(1, result.report.evaluations + 1))
    assert all(calls <= total <= budget for calls, total in shown)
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


def test_it_runs_in_inference_mode_within_the_batch_size_and_leaves_the_seed_alone():
    mixture, state = Mixture(), torch.get_rng_state()

    def model(x, sigma, prompt):
        assert torch.is_inference_mode_enabled()
        assert prompt == "cat"
        return mixture(x, sigma)

    in_pairs = fit(model, batch_size=2, extra_args={"prompt": "cat"})
    assert max(mixture.batches) <= 2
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
    result = calibrate(
        model, model.start(6, SD15.sigma_max), SD15, 4, effort="thorough", memory_cap=900_000
    )
    assert 0 < result.teacher.path.nbytes <= 900_000


def test_the_probe_of_a_video_is_bounded_and_sees_every_channel_and_several_frames():
    channels, frames = torch.arange(16.0)[:, None], torch.arange(9.0) / 10
    video = (channels + frames)[None, :, :, None, None].expand(1, 16, 9, 60, 104)
    spectrum = Probe(video.shape)(video)
    assert spectrum.size == PROBE_VALUES
    tenths = (spectrum.reshape(-1, 32 * 32)[:, 0] / 32 * 10).round()
    assert set(tenths // 10) == set(range(16))
    assert len(set(tenths % 10)) > 6


def test_the_probe_sees_each_part_of_a_packed_latent_in_bands_of_its_own():
    parts = [(16, 9, 40, 40), (8, 20, 16)]
    packed = torch.cat([torch.zeros(16 * 9 * 1600), torch.ones(8 * 20 * 16)])[None, None]
    probe = Probe(packed.shape, parts)
    spectrum = probe(packed)
    assert np.square(spectrum).sum() == pytest.approx(8 * 20 * 16)
    assert set(probe.bands[spectrum > 1]) == {probe.bands[-8 * 20 * 16]}
    assert probe.bands[-8 * 20 * 16 :].min() > probe.bands[: -8 * 20 * 16].max()


def test_the_probe_finds_a_small_mask_in_a_corner_and_ignores_the_rest():
    mask = torch.zeros(1, 1, 200, 150)
    mask[..., -5:, -5:] = 1
    latent = torch.ones(1, 4, 200, 150)
    assert np.square(Probe(latent.shape, mask=mask)(latent)).sum() == pytest.approx(4 * 25)


def test_the_teacher_can_be_read_between_its_steps():
    model = Mixture()
    noise = model.start(2, SD15.sigma_max)
    teacher = calibrate(model, noise, SD15, 24).teacher
    for sigma in (10, 1.234, 0.1, 0):
        exact = model.solve(noise, SD15.sigma_max, sigma).numpy()
        assert teacher.state_at(sigma, 1) == pytest.approx(exact[1], abs=5e-3)


def test_a_fit_that_does_not_carry_over_is_dropped_and_the_user_is_told():
    # The first noise is fitted and the second checked, so the check meets another model.
    result = fit([Mixture(deviation=6.0), Mixture(deviation=0.3)])
    assert result.report.winner == FREE_PAIR
    assert f"did not win clearly at 5 steps, so this is {FREE_PAIR}" in str(result.report)
    assert result.report.images_to_pay_off is None
    assert "does not pay off" in str(result.report)
    assert result.input_scale == 1


def test_a_long_run_needs_a_clear_win():
    assert wins(0.85, 1, 5)
    assert not wins(1.02, 1, 5)
    assert not wins(0.85, 1, 20)
    assert wins(0.6, 1, 20)


def test_the_negative_pass_is_skipped_where_guidance_adds_nothing_new():
    model = Guided(fades_below=1.0)
    result = calibrate(model, model.start(2, SD15.sigma_max), SD15, 8, guidance=3)
    assert result.report.cost_passes == model.passes
    x, model.passes = model.start(8, SD15.sigma_max, seed=2), 0
    image = result.sample(model, x, result.sigmas)
    assert model.passes == result.report.passes <= 14
    assert f"{model.passes} network passes" in str(result.report)
    guided = calibrate(model.__call__, model.start(2, SD15.sigma_max), SD15, 8, guidance=3)
    exact = model.solve(x, SD15.sigma_max)
    assert distance(image, exact) < 1.1 * distance(guided.sample(model, x, guided.sigmas), exact)
    with pytest.raises(ValueError, match="needs a model with a `split` method"):
        result.sample(model.__call__, x, result.sigmas)


def test_the_negative_pass_is_kept_where_guidance_keeps_changing():
    model = Guided()
    result = calibrate(model, model.start(2, SD15.sigma_max), SD15, 8, guidance=3)
    assert (result.report.winner, result.report.passes) == (CALIBRATED, 16)


def test_the_euler_step_count_is_estimated_within_a_factor_of_two():
    model = Mixture((2, 8, 8))
    noise = model.start(2, SD15.sigma_max)
    report = calibrate(model, noise, SD15, 5, effort="quick")
    exact, steps = model.solve(noise, SD15.sigma_max)[1:], report.report.matched_euler_steps
    sigmas = [*SD15.table[np.arange(steps) * 1000 // steps], 0]
    euler = distance(sample_dpmpp(model, noise[1:], sigmas, order=1), exact)
    assert 0.5 < euler / distance(report.sample(model, noise[1:], report.sigmas), exact) < 2


def test_the_report_gives_errors_match_cost_and_payoff():
    text = str(Report(5, CALIBRATED, {UNCALIBRATED: 0.2, CALIBRATED: 0.05}, 25, 390, 12.0))
    for fact in (
        "5.0% with this calibration",
        "20.0% with optimized_unipc",
        "at 20 steps",
        "390 model evaluations",
        "26 images",
    ):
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
        (lambda x, sigma: x[:, :1], "returned shape"),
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
