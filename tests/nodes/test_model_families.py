"""Every kind of sampling object that ComfyUI has, imported into this process."""

from importlib import import_module
from types import SimpleNamespace

import pytest
import torch

from benchmarks.models.hosted import load_model
from benchmarks.models.subject import Subject
from benchmarks.models.zoo import RECIPES
from benchmarks.peers.stock import stock_method
from optimized_sigmas.sigmas import NoiseSchedule, optimize_sigmas
from tools.comfy.in_process import comfy

FAMILIES = {
    **{kind.name: (kind, {}) for kind in comfy().model_base.ModelType},
    "zero terminal SNR": (comfy().model_base.ModelType.V_PREDICTION, {"zsnr": True}),
    "SVD": (comfy().model_base.ModelType.V_PREDICTION_EDM, {"sigma_max": 700.0}),
    "Cascade C": (comfy().model_base.ModelType.STABLE_CASCADE, {"shift": 2.0}),
    "SD3": (comfy().model_base.ModelType.FLOW, {"shift": 3.0}),
}
pack = import_module("optimized_sigmas.nodes")


def sampling_of(family):
    if family == "LCM":
        return import_module("comfy_extras.nodes_model_advanced").ModelSamplingDiscreteDistilled()
    kind, settings = FAMILIES[family]
    return comfy().model_base.model_sampling(SimpleNamespace(sampling_settings=settings), kind)


@pytest.mark.parametrize("family", [*FAMILIES, "LCM"])
@pytest.mark.parametrize(("steps", "denoise"), [(1, 1.0), (6, 1.0), (4, 0.5), (7, 0.33), (2, 0.01)])
@pytest.mark.parametrize("preset", ["paper", "robust"])
def test_every_family_starts_where_the_hosts_scheduler_does(family, steps, denoise, preset):
    sampling = sampling_of(family)
    sigmas = pack.samplers.sigmas_for(sampling, steps, denoise=denoise, preset=preset)
    stock = comfy().samplers.simple_scheduler(sampling, int(steps / denoise))[-(steps + 1) :]
    assert sigmas[0] == pytest.approx(float(stock[0]), rel=1e-5)
    assert (len(sigmas), sigmas[-1]) == (steps + 1, 0)
    assert (sigmas.diff() < 0).all()


@pytest.mark.parametrize(
    ("family", "name"),
    [("EPS", "sdxl"), ("zero terminal SNR", "sdxl_ztsnr"), ("FLUX", "flux"), ("SD3", "sd3")],
)
def test_named_schedules_give_the_hosts_sigmas(family, name):
    named = optimize_sigmas(NoiseSchedule.named(name), 8)
    torch.testing.assert_close(
        pack.samplers.scheduler(sampling_of(family), 8), named, rtol=1e-4, atol=0
    )


class Shrinker(torch.nn.Module):
    dtype = torch.float32

    def forward(self, x, timesteps, **_):
        return x.tanh() * (timesteps / 1000).reshape(-1, *[1] * (x.ndim - 1))


@pytest.mark.parametrize("shape", [(1, 3, 200), (2, 3, 3, 8, 8)], ids=["audio", "video"])
@pytest.mark.parametrize("sampler", ["optimized_robust", "optimized_unipc", "calibrated"])
def test_audio_and_video_latents_sample_with_previews(shape, sampler):
    pack.register_dropdown_entries()
    model, previews = load_model(RECIPES["tuning-flow"]), []
    model.model.diffusion_model = Shrinker()
    noise, prompt = torch.randn(shape), [[torch.zeros(1, 1, 10), {}]]
    arguments = model, noise, 3, 1.0, sampler, "optimized", prompt, prompt, noise * 0
    with torch.inference_mode():
        samples = comfy().sample.sample(*arguments, callback=lambda *seen: previews.append(seen))
    assert samples.shape == shape
    assert samples.isfinite().all()
    assert [(step, x0.shape, total) for step, x0, _, total in previews] == [
        (n, shape, 3) for n in range(3)
    ]


@pytest.mark.parametrize("name", ["tuning-v", "tuning-flow"])
def test_the_benchmarks_light_model_is_comfyuis_guided_one(name):
    subject = Subject(RECIPES[name], 3.0)
    denoiser = subject.denoiser([4])
    noise = torch.randn(1, *subject.recipe.shape, generator=torch.Generator().manual_seed(5))
    prompts = [[denoiser.context, {}]], [[denoiser.context * 0, {}]]
    sampler, sigmas = stock_method(subject, "uni_pc/beta", 5)
    with torch.inference_mode():
        expected = comfy().sample.sample(
            subject.patcher, noise, 5, 3.0, "uni_pc", "beta", *prompts, noise * 0
        )
        found = sampler(denoiser, subject.start([5]), sigmas, extra_args={})
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
