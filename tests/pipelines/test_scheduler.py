"""OptimizedScheduler, against our samplers and diffusers' own schedulers."""

import math
from functools import partial

import diffusers
import pytest
import torch

from optimized_sigmas.pipelines import OptimizedScheduler
from optimized_sigmas.sigmas import (
    NoiseSchedule,
    optimize_sigmas,
    sample_dpmpp,
    sample_robust,
    sample_scire,
    sample_unipc,
)
from support.pipelines import CASES, SD_BETAS, exact_pipeline, noise, off, pipeline, render, seeded

FLOW_UNIPC = {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": 8.0}
V = SD_BETAS | {"prediction_type": "v_prediction"}
# For each model: a stock scheduler for it, and the name of its noise schedule.
MODELS = {
    "epsilon": (diffusers.PNDMScheduler(**SD_BETAS), "sd15"),
    "by another scheduler's defaults": (diffusers.LCMScheduler(), "sd15"),
    "v": (diffusers.EulerDiscreteScheduler(**V), "sd15"),
    "zero terminal SNR": (diffusers.DDIMScheduler(**V, rescale_betas_zero_snr=True), "sdxl_ztsnr"),
    "sample": (diffusers.DDIMScheduler(**SD_BETAS, prediction_type="sample"), "sd15"),
    "flow": (diffusers.FlowMatchEulerDiscreteScheduler(), "flow"),
    "shifted flow": (diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0), "sd3"),
    "Wan's UniPC": (diffusers.UniPCMultistepScheduler(**FLOW_UNIPC), "wan"),
}
CHOICES = [
    ({}, sample_robust),
    ({"guidance": 7.0}, partial(sample_robust, guidance=7.0)),
    ({"preset": "paper", "solver": "unipc_bh2", "solver_order": 3}, partial(sample_unipc, order=3)),
    ({"preset": "paper", "solver": "unipc_sharp"}, sample_unipc),
    ({"preset": "paper_pixel", "solver": "dpmpp"}, sample_dpmpp),
    ({"solver": "scire"}, sample_scire),
]


@pytest.mark.parametrize("model", MODELS)
def test_it_gives_the_latent_of_our_sampler(model):
    stock, name = MODELS[model]
    schedule, pipe = NoiseSchedule.named(name), exact_pipeline(stock)
    for choice, sampler in CHOICES:
        pipe.scheduler = OptimizedScheduler.from_config(stock.config, **choice)
        sigmas = optimize_sigmas(schedule, 6, preset=choice.get("preset", "robust"))
        x = noise(3, 2, 4, 4, seed=0) * (1 if schedule.flow else math.hypot(1, sigmas[0]))
        ours = sampler(pipe.unet.mixture, x, sigmas, disable=True, flow=schedule.flow)
        assert off(pipe(6), ours) < 2e-4, choice


@pytest.mark.parametrize("case", [case for case in CASES if case != "Wan 2.2"])
def test_at_order_1_and_on_given_sigmas_it_is_the_pipelines_own_euler(case):
    pipe = pipeline(case)
    if "shift" in pipe.scheduler.config:
        pipe.scheduler.register_to_config(shift_terminal=None)
        sigmas = [1.0, 0.9, 0.6, 0.2]
    else:
        sigmas = [14.0, 5.0, 2.0, 0.5, 0.0]
    theirs = render(pipe, case, 4, sigmas=sigmas)
    config = pipe.scheduler.config
    pipe.scheduler = OptimizedScheduler.from_config(config, solver="dpmpp", solver_order=1)
    assert off(render(pipe, case, 4, sigmas=sigmas), theirs) < 1e-4


@pytest.mark.parametrize(
    ("case", "shift"),
    [("Flux", math.exp(0.5 + 0.65 * (16 - 256) / (4096 - 256))), ("Z-Image", 3), ("Wan 2.2", 3)],
)
def test_a_flow_pipeline_runs_our_steps_with_its_shift_applied_once(case, shift):
    pipe = pipeline(case)
    pipe.scheduler = OptimizedScheduler.from_config(pipe.scheduler.config, preset="paper")
    assert render(pipe, case, 5).isfinite().all() and pipe.scheduler.step_index == 5
    expected = optimize_sigmas(NoiseSchedule.named("flow", shift=shift), 5)
    torch.testing.assert_close(pipe.scheduler.sigmas, expected)
    torch.testing.assert_close(pipe.scheduler.timesteps, 1000 * expected[:-1])


@pytest.mark.parametrize("is_told", [True, False])
def test_img2img_starts_the_solver_afresh_on_the_last_steps(is_told):
    pipe = exact_pipeline(OptimizedScheduler(**SD_BETAS))
    scheduler, image, added = pipe.scheduler, noise(3, 2, 4, 4), noise(3, 2, 4, 4, seed=2)
    scheduler.set_timesteps(8)
    if is_told:
        scheduler.set_begin_index(3)
    sample = scheduler.add_noise(image, added, scheduler.timesteps[3:4].repeat(3))
    for timestep in scheduler.timesteps[3:]:
        sample = pipe.advance(pipe, sample, timestep)
    sigmas = optimize_sigmas(NoiseSchedule.named("sd15"), 8, preset="robust")[3:]
    ours = sample_robust(pipe.unet.mixture, image + sigmas[0] * added, sigmas, disable=True)
    assert off(sample, ours) < 1e-4


def test_it_keeps_half_precision_and_drops_a_learnt_variance():
    scheduler, sample = OptimizedScheduler(), noise(1, 3, 4, 4).half()
    scheduler.set_timesteps(4)
    stepped = scheduler.step(noise(1, 6, 4, 4).half(), scheduler.timesteps[0], sample)
    assert (stepped.prev_sample.dtype, stepped.prev_sample.shape) == (sample.dtype, sample.shape)


@pytest.mark.parametrize("model", MODELS)
def test_it_saves_and_loads_and_leads_back_to_the_stock_scheduler(model, tmp_path):
    stock = MODELS[model][0]
    pipe = exact_pipeline(stock)
    usual = pipe(5)
    pipe.scheduler = OptimizedScheduler.from_config(stock.config, preset="paper", solver="dpmpp")
    ours = pipe(5)
    pipe.scheduler.save_pretrained(tmp_path)
    pipe.scheduler = OptimizedScheduler.from_pretrained(tmp_path)
    assert torch.equal(pipe(5), ours)
    pipe.scheduler = type(stock).from_config(pipe.scheduler.config)
    assert torch.equal(pipe(5), usual) or model == "by another scheduler's defaults"  # adds noise


def test_a_saved_pipeline_loads_with_it(tmp_path):
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
    unet = diffusers.UNet2DModel(4, block_out_channels=[8], norm_num_groups=2, **blocks)
    pipe = diffusers.DDPMPipeline(unet, OptimizedScheduler(preset="paper_pixel"))
    pipe.save_pretrained(tmp_path)
    loaded = diffusers.DiffusionPipeline.from_pretrained(tmp_path)
    first, second = (each(1, seeded(), 3, "np").images for each in (pipe, loaded))
    assert loaded.scheduler.config.preset == "paper_pixel" and (first == second).all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("preset", "best"), ("solver", "euler"), ("solver_order", 4), ("guidance", "high")],
        *[("prediction_type", "trigflow"), ("invert_sigmas", True), ("sigma_data", 0.5)],
        *[("timestep_type", "continuous"), ("snr_shift_scale", 3.0)],
    ],
)
def test_a_bad_option_or_an_unknown_kind_of_model_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        OptimizedScheduler.from_config({name: value})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"num_inference_steps": 4}, "mu"),
        ({"num_inference_steps": 0, "mu": 1}, "steps"),
        ({"sigmas": [0.2, 0.9], "mu": 1}, "rising"),
    ],
)
def test_a_bad_run_is_named(arguments, words):
    scheduler = OptimizedScheduler(prediction_type="flow_prediction", use_dynamic_shifting=True)
    with pytest.raises(ValueError, match=words):
        scheduler.set_timesteps(**arguments)
