"""Our samplers and text formats against k-diffusion and diffusers."""

import ast
from types import SimpleNamespace

import diffusers
import pytest
import torch

from optimized_sigmas.sigmas import (
    NoiseSchedule,
    format_sigmas,
    optimize_sigmas,
    sample_dpmpp,
    sample_unipc,
)
from support import kdiffusion
from support.mixture import Mixture

SD15 = NoiseSchedule.named("sd15")
SD15_BETAS = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}


class NoisePredictor(torch.nn.Module):
    def apply_model(self, x, timesteps):
        return x.roll(1, -1).tanh() * 0.2 + x * (timesteps / 1000)[:, None, None, None]


@pytest.mark.parametrize("end", [None, -1], ids=["to zero", "split"])
@pytest.mark.parametrize("steps", [2, 5, 20])
def test_dpmpp_of_order_two_is_k_diffusions_2m(steps, end):
    network = NoisePredictor()
    network.alphas_cumprod = 1 / (1 + torch.tensor(SD15.table[::-1].copy()).float() ** 2)
    model = kdiffusion.external.CompVisDenoiser(network)
    sigmas = optimize_sigmas(NoiseSchedule.from_sigmas(model.sigmas), steps)[:end]
    x = sigmas[0] * torch.randn(2, 4, 8, 8, generator=torch.Generator().manual_seed(0))
    expected = kdiffusion.sampling.sample_dpmpp_2m(model, x, sigmas)
    torch.testing.assert_close(
        sample_dpmpp(model, x, sigmas, order=2), expected, rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("flow", [False, True])
@pytest.mark.parametrize("variant", ["bh1", "bh2"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_unipc_is_diffusers_unipc(flow, variant, order):
    scheduler = diffusers.UniPCMultistepScheduler(
        solver_order=order,
        solver_type=variant,
        prediction_type="sample",
        use_flow_sigmas=flow,
        lower_order_final=False,
    )
    scheduler.set_timesteps(8)
    ratios = torch.tensor([14, 6, 3.5, 1.5, 1, 0.5, 0.3, 0.1, 0.03])
    scheduler.sigmas = sigmas = ratios / (1 + ratios) if flow else ratios
    # diffusers keeps a diffusion model's x on the variance-preserving scale.
    scales = torch.ones(9) if flow else (1 + sigmas**2).sqrt()
    model = Mixture((1, 2, 4), flow)
    start = model.start(3, sigmas[0])
    x = start / scales[0]
    for n, timestep in enumerate(scheduler.timesteps):
        x = scheduler.step(model(x * scales[n], sigmas[n].expand(3)), timestep, x).prev_sample
    ours = sample_unipc(model, start, sigmas, order=order, flow=flow, variant=variant)
    torch.testing.assert_close(ours, x * scales[-1], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "style", "scheduler", "tolerance"),
    [
        ("sd15", "diffusers_sigmas", diffusers.EulerDiscreteScheduler(**SD15_BETAS), 1e-6),
        ("sd15", "diffusers_timesteps", diffusers.DPMSolverMultistepScheduler(**SD15_BETAS), 5e-3),
        ("sd3", "diffusers_sigmas", diffusers.FlowMatchEulerDiscreteScheduler(shift=3), 1e-5),
    ],
)
def test_diffusers_runs_our_sigmas_from_the_text(name, style, scheduler, tolerance):
    schedule = NoiseSchedule.named(name)
    sigmas = optimize_sigmas(schedule, 6)
    keyword, values = format_sigmas(sigmas, style, schedule).split("=")
    scheduler.set_timesteps(**{keyword: ast.literal_eval(values)})
    assert scheduler.sigmas.tolist() == pytest.approx(sigmas.tolist(), rel=tolerance)


@pytest.mark.parametrize(
    "config",
    [
        {"use_dynamic_shifting": True, "shift_terminal": 0.02},
        {"use_dynamic_shifting": True, "shift_terminal": 0.1},
        {"shift": 3.0, "use_karras_sigmas": True},
    ],
    ids=["Qwen-Image", "LTX", "another shift"],
)
@pytest.mark.parametrize("is_unipc", [False, True], ids=["Euler", "UniPC"])
def test_diffusers_code_undoes_whatever_a_flow_scheduler_would_change(config, is_unipc):
    schedule = NoiseSchedule.named("qwen_image")
    sigmas = optimize_sigmas(schedule, 6, preset="robust")
    pipe = SimpleNamespace(scheduler=diffusers.FlowMatchEulerDiscreteScheduler(**config))
    if is_unipc:  # as Wan's is set up
        flow = {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": 3.0}
        pipe.scheduler = diffusers.UniPCMultistepScheduler.from_config(config, **flow)
    names = {"pipe": pipe}
    exec(format_sigmas(sigmas, "diffusers_code", schedule), names)
    pipe.scheduler.set_timesteps(sigmas=names["sigmas"], mu=0.8)  # as the pipelines call it
    # UniPC lowers a first sigma of 1 by a millionth.
    closeness = 2e-6 if is_unipc else 1e-6
    assert pipe.scheduler.sigmas.tolist() == pytest.approx(sigmas.tolist(), rel=closeness)
