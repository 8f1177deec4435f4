"""The robust entries and the nodes that carry sigmas in and out, with ComfyUI in this process."""

import logging
import math
from importlib import import_module
from types import SimpleNamespace

import pytest
import torch

from benchmarks.models.hosted import class_context, load_model
from benchmarks.models.zoo import RECIPES
from optimized_sigmas.sigmas import NoiseSchedule, optimize_sigmas, sample_robust
from tools.comfy.in_process import comfy

comfy()
pack = import_module("optimized_sigmas.nodes")
pack.register_dropdown_entries()


def run(node_id, **inputs):
    node = pack.NODE_CLASS_MAPPINGS[node_id]
    return getattr(node(), node.FUNCTION)(**inputs)[0]


def render(model, sampler, sigmas, cfg, **prompt):
    context = class_context(torch.tensor([3]))
    noise = torch.randn(1, 4, 16, 16, generator=torch.Generator().manual_seed(0))
    with torch.inference_mode():
        return comfy().sample.sample_custom(
            model, noise, cfg, sampler, sigmas, [[context, prompt]], [[context * 0, {}]], noise * 0
        )


@pytest.fixture(scope="module")
def sd15():
    return load_model(RECIPES["tuning-eps"])


@pytest.mark.parametrize("sampler", ["euler", "uni_pc"])
@pytest.mark.parametrize("name", ["tuning-eps", "cifar-latent-flow"])
def test_ksampler_starts_near_simple_and_higher_with_more_denoise(name, sampler):
    model, starts = load_model(RECIPES[name]), {}
    for scheduler in ("optimized_robust", "simple"):
        samplers = (
            comfy().samplers.KSampler(model, 6, "cpu", sampler, scheduler, percent / 100)
            for percent in range(15, 101, 5)
        )
        starts[scheduler] = torch.stack([each.sigmas[0] for each in samplers])
    assert (starts["optimized_robust"].diff() >= 0).all()
    assert (starts["optimized_robust"] / starts["simple"]).log().abs().max() < math.log(1.25)


@pytest.mark.parametrize(
    ("cfg", "prompt", "guidance"), [(7.0, {}, 7), (1.0, {}, 1), (1.0, {"guidance": 3.5}, 3.5)]
)
def test_the_robust_sampler_follows_the_guidance(sd15, cfg, prompt, guidance):
    sigmas = run("OptimizedSigmas", model=sd15, steps=5, denoise=1.0, preset="robust")
    told = comfy().samplers.KSAMPLER(sample_robust, {"guidance": guidance})
    expected = render(sd15, told, sigmas, cfg, **prompt)
    for sampler in (
        comfy().samplers.sampler_object("optimized_robust"),
        run("OptimizedSampler", solver="robust", order=2),
    ):
        assert torch.equal(render(sd15, sampler, sigmas, cfg, **prompt), expected)
    other = comfy().samplers.KSAMPLER(sample_robust, {"guidance": 12})
    assert not torch.allclose(render(sd15, other, sigmas, cfg, **prompt), expected, atol=0.01)


@pytest.mark.parametrize("name", ["optimized_robust", "optimized_unipc", "optimized_dpmpp"])
def test_another_pack_may_hand_our_samplers_a_plain_function(sd15, name):
    ours = comfy().samplers.sampler_object(name)

    def wrapping(model, x, sigmas, **arguments):
        def plain(x, sigma, **extra_args):
            return model(x, sigma, **extra_args)

        plain.inner_model, plain.sigmas = model.inner_model, model.sigmas
        return ours.sampler_function(plain, x, sigmas, **arguments)

    sigmas = torch.tensor([14.6, 3, 1, 0.3, 0])
    wrapped = render(sd15, comfy().samplers.KSAMPLER(wrapping), sigmas, 7.0)
    assert torch.equal(wrapped, render(sd15, ours, sigmas, 7.0))


def model_of(name):
    """One of ComfyUI's model configurations, with no network."""
    kind = getattr(import_module("comfy.supported_models"), name)
    config = kind(
        {"disable_unet_model_creation": True, "hidden_size": 64, "cross_attention_dim": 64}
    )
    model = comfy().model_base.BaseModel(config, comfy().model_base.ModelType.FLUX)
    return comfy().model_patcher.ModelPatcher(model, torch.device("cpu"), torch.device("cpu"))


def sized(model, latent):
    return run("OptimizedSigmas", model=model, steps=8, denoise=1.0, preset="robust", latent=latent)


def at_shift(shift):
    return optimize_sigmas(NoiseSchedule.named("flux", shift=shift), 8, preset="robust")


@pytest.mark.parametrize("side", [512, 1024, 2048])
def test_a_latent_gives_each_model_the_shift_of_its_own_scheduler(side):
    flux2 = import_module("comfy_extras.nodes_flux").compute_empirical_mu((side // 16) ** 2, 8)
    flux = 0.5 + 0.65 * ((side // 16) ** 2 - 256) / (4096 - 256)
    # The stock Empty Latent Image, which the samplers resize for a model that needs it.
    latent = {"samples": torch.zeros(1, 4, side // 8, side // 8), "downscale_ratio_spacial": 8}
    shifts = {"Flux2": math.exp(flux2), "Flux": math.exp(flux), "Ideogram4": side / 512}
    for name, shift in shifts.items():
        torch.testing.assert_close(
            sized(model_of(name), latent), at_shift(shift), rtol=1e-3, atol=0
        )


@pytest.mark.parametrize("frames", [2, 16])
def test_a_video_follows_ltxs_stretched_scheduler(frames):
    latent = {"samples": torch.zeros(1, 128, frames, 16, 24)}
    scheduler = import_module("comfy_extras.nodes_lt").LTXVScheduler
    middle = float(scheduler.execute(8, 2.05, 0.95, True, 0.1, latent)[0][4])
    expected = at_shift(middle / (1 - middle))
    torch.testing.assert_close(sized(model_of("LTXV"), latent), expected, rtol=1e-3, atol=0)


def test_a_latent_that_has_no_effect_is_not_ignored_in_silence(sd15, caplog):
    with caplog.at_level(logging.INFO):
        assert torch.equal(sized(sd15, {"samples": torch.zeros(1, 4, 8, 8)}), sized(sd15, None))
    assert "`latent` has no effect" in caplog.text


@pytest.mark.parametrize(
    ("family", "name"), [("flux2", "Flux2"), ("qwen_image", "QwenImage"), ("ltxv", "LTXV")]
)
def test_a_named_family_gives_the_sigmas_of_its_model(family, name):
    settings = {"family": family, "steps": 8, "denoise": 1.0, "preset": "robust"}
    named = run("OptimizedSigmasForFamily", shift=0.0, **settings)
    torch.testing.assert_close(named, sized(model_of(name), None))
    torch.testing.assert_close(run("OptimizedSigmasForFamily", shift=5.0, **settings), at_shift(5))


def test_timesteps_are_refused_as_sigmas_and_converted_as_the_model_does_it(sd15):
    text = "999, 850, 736, 0"
    for linked in ({}, {"model": sd15}):
        with pytest.raises(ValueError, match="look like timesteps"):
            run("OptimizedSigmasFromText", text=text, **linked)
    sigmas = run("OptimizedSigmasFromText", text=text, model=sd15, values="timesteps")
    assert sd15.model.model_sampling.timestep(sigmas[:-1]).tolist() == [999, 850, 736]
    assert sigmas[-1] == 0


def test_resampling_knows_a_flow_model():
    flow, sigmas = model_of("Flux"), torch.tensor([0.9, 0.5])
    assert run("OptimizedSigmasResample", sigmas=sigmas, steps=2, model=flow)[1] == pytest.approx(
        0.75
    )
    assert run("OptimizedSigmasResample", sigmas=sigmas, steps=2)[1] == pytest.approx(0.45**0.5)
    assert len(run("OptimizedSigmasResample", sigmas=torch.zeros(0), steps=2)) == 0


def test_a_guider_of_another_pack_may_hold_its_scales_in_any_way():
    strongest = pack.samplers.strongest_guidance
    assert strongest(SimpleNamespace(cfg=1.0, cfg1=3.0, cfg2=5.0)) == 5
    assert strongest(SimpleNamespace(cfg=[6, 2.0])) == 6
    assert strongest(SimpleNamespace(cfg=lambda sigma: 3)) is None
