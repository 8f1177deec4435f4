"""Speed Up in diffusers' pipelines: the passes that it saves, and how near it lands."""

import diffusers
import pytest
import torch

from optimized_sigmas.pipelines import OptimizedScheduler, speed_up
from support.pipelines import (
    CASES,
    SD_BETAS,
    counting,
    euler,
    exact_pipeline,
    new_network,
    noise,
    off,
    pipeline,
    render,
)

SD = "Stable Diffusion"


def networks(pipe):
    names = "unet", "transformer", "transformer_2", "controlnet"
    return [pipe.components[name] for name in names if name in pipe.components]


@pytest.mark.parametrize("case", CASES)
def test_it_saves_every_pass_of_a_skipped_call_and_lands_near(case):
    pipe = pipeline(case)
    with counting(*networks(pipe)) as usual:
        ordinary = render(pipe, case)
    fast = speed_up(pipe, calls=6)
    with counting(*networks(pipe)) as passes:
        latent = render(pipe, case)
    outcome = fast.outcome
    assert outcome.calls == 6 and not outcome.warnings
    assert len(passes) / len(usual) == outcome.calls / outcome.ordinary_calls
    assert set(passes) == set(networks(pipe))
    fast.remove()
    assert 0 < off(latent, ordinary) < min(0.02, off(render(pipe, case, 6), ordinary) / 2)
    assert torch.equal(render(pipe, case), ordinary)


def stock(name, **config):
    kind = getattr(diffusers, f"{name}Scheduler")
    usual = {"shift": 3.0} if name.startswith("Flow") else SD_BETAS | {"clip_sample": False}
    keys = kind._get_init_keys(kind)
    return kind(**{key: value for key, value in usual.items() if key in keys} | config)


V = {"prediction_type": "v_prediction"}
FLOW = {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": 3.0}
PLAIN = [
    *[(name, {}) for name in ("DDIM", "DEISMultistep", "DPMSolverSinglestep", "EulerDiscrete")],
    *[(name, {}) for name in ("HeunDiscrete", "KDPM2Discrete", "LMSDiscrete", "UniPCMultistep")],
    *[(name, {}) for name in ("FlowMatchEulerDiscrete", "FlowMatchHeunDiscrete", "PNDM")],
    ("PNDM", {"skip_prk_steps": True}),
    ("DDIM", V | {"rescale_betas_zero_snr": True, "timestep_spacing": "trailing"}),
    ("DDIM", {"prediction_type": "sample"}),
    ("EulerDiscrete", V),
    ("DPMSolverMultistep", {"use_karras_sigmas": True}),
    ("DPMSolverMultistep", FLOW),
    ("UniPCMultistep", FLOW),
]
NOISY = [
    *[(name, {}) for name in ("DDPM", "EulerAncestralDiscrete", "KDPM2AncestralDiscrete")],
    *[(name, {}) for name in ("DPMSolverSDE", "LCM", "SASolver", "TCD")],
    ("DPMSolverMultistep", {"algorithm_type": "sde-dpmsolver++"}),
    ("FlowMatchEulerDiscrete", {"stochastic_sampling": True}),
]


@pytest.mark.filterwarnings("ignore:Should have t")
@pytest.mark.parametrize(("name", "config"), PLAIN + NOISY)
def test_a_stock_scheduler_is_sped_up_and_draws_the_same_noise(name, config):
    pipe = exact_pipeline(stock(name, **config))
    torch.manual_seed(0)
    ordinary, state = pipe(16), torch.get_rng_state()
    fast = speed_up(pipe, calls=11)
    torch.manual_seed(0)
    with counting(pipe.unet) as passes:
        latent = pipe(16)
    assert len(passes) == fast.outcome.calls == 11 and not fast.outcome.warnings
    _, middle, worst = sorted(map(off, latent, ordinary))
    if (name, config) in PLAIN:
        assert worst < 0.03
    else:  # with added noise, a row may tip into another of the mixture's modes
        assert middle < 0.1 or fast.outcome.is_warning
    assert torch.equal(torch.get_rng_state(), state)


def test_our_own_scheduler_is_sped_up():
    pipe = exact_pipeline(OptimizedScheduler(**SD_BETAS))
    ordinary, fast = pipe(16), speed_up(pipe, calls=10)
    assert 0 < off(pipe(16), ordinary) < 0.02 and fast.outcome.calls == 10


class Preconditioned(torch.nn.Module):
    """Karras et al. (2022), table 1, solved for the network."""

    def __init__(self, denoiser):
        super().__init__()
        self.denoiser = denoiser

    def forward(self, sample, timestep):
        sigma = (4 * timestep).exp()
        norm = (sigma**2 + 0.25).sqrt()
        denoised = self.denoiser(sample * norm, sigma.expand(len(sample)))
        return (denoised - 0.25 / norm * sample) * norm / (0.5 * sigma)


class Inverted(torch.nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, sample, timestep):
        return -self.network(sample, 1000 - timestep)


@pytest.mark.parametrize("kind", ["EDM", "inverted"])
def test_a_model_in_other_terms_gets_the_same_sped_up_latent(kind):
    if kind == "EDM":
        pipe = exact_pipeline(stock("EulerDiscrete"))
        pipe.unet, pipe.scheduler = Preconditioned(pipe.unet.mixture), stock("EDMEuler")
        ordinary, fast = pipe(16), speed_up(pipe, calls=10)
        assert 0 < off(pipe(16), ordinary) < 0.02 and fast.outcome.calls == 10
        return
    pipe = exact_pipeline(stock("FlowMatchEulerDiscrete"))
    fast, usual = speed_up(pipe, calls=6), pipe()
    pipe.unet = Inverted(pipe.unet)
    pipe.scheduler = stock("FlowMatchEulerDiscrete", invert_sigmas=True)
    assert off(pipe(), usual) < 1e-3 and fast.outcome.calls == 6


@pytest.mark.parametrize(
    ("name", "config", "words"),
    [
        ("DDIM", {"clip_sample": True}, "clip_sample=False"),
        ("DPMSolverMultistep", {"thresholding": True}, "thresholding=False"),
        ("IPNDM", {}, "EulerDiscreteScheduler"),
        ("DDIMInverse", {}, "do not fall"),
    ],
)
def test_another_scheduler_runs_unchanged_and_the_remedy_is_logged_once(
    name, config, words, caplog
):
    pipe = exact_pipeline(stock("DDIM"))
    pipe.scheduler = stock(name, **config)
    ordinary, fast = pipe(), speed_up(pipe)
    assert torch.equal(pipe(), ordinary) and torch.equal(pipe(), ordinary)
    assert fast.outcome.calls == 12 and words in fast.outcome.reason
    assert caplog.text.count("Unchanged") == 1


def test_the_options_and_the_scheduler_can_change_between_renders():
    pipe = exact_pipeline(stock("EulerDiscrete"))
    ordinary, fast = pipe(20), speed_up(pipe)
    assert fast.outcome is None
    counts = {}
    for fast.speed in ("fast", "gentle", "off"):
        latent, counts[fast.speed] = pipe(20), fast.outcome.calls
    assert counts["fast"] < counts["gentle"] < counts["off"] == 20
    assert torch.equal(latent, ordinary) and not fast.outcome.reason
    fast.speed, fast.max_error = "balanced", 0.05
    pipe(20)
    assert fast.outcome.max_error == 0.05 and fast.outcome.calls < 20
    fast.calls, pipe.scheduler = 7, stock("UniPCMultistep")
    pipe(20)
    assert fast.outcome.calls == 7
    fast.calls = 20
    pipe.scheduler = stock("EulerDiscrete")
    assert torch.equal(pipe(20), ordinary) and "only 20" in fast.outcome.reason


def cut_guidance(pipe, step, _, tensors):
    """As diffusers' manual does."""
    if step == 5:
        pipe._guidance_scale = 0.0
        tensors["prompt_embeds"] = tensors["prompt_embeds"].chunk(2)[1]
    return tensors


def raise_guidance(pipe, step, _, tensors):
    pipe._guidance_scale = 9.0 if step >= 5 else pipe.guidance_scale
    return tensors


def change_prompt(pipe, step, _, tensors):
    return {"prompt_embeds": 3 * noise(2, 3, 8, seed=5)} if step == 5 else {}


@pytest.mark.parametrize(
    ("case", "change"),
    [
        (SD, {"callback_on_step_end": cut_guidance}),
        (SD, {"callback_on_step_end": raise_guidance}),
        (SD, {"callback_on_step_end": change_prompt}),
        ("ControlNet", {"control_guidance_end": 0.5}),
        ("Z-Image", {"cfg_truncation": 0.22}),
    ],
)
def test_a_change_on_the_way_acts_from_its_own_call(case, change):
    pipe, inputs = pipeline(case), {"callback_on_step_end_tensor_inputs": ["prompt_embeds"]}
    if case != "Z-Image":  # a random network that predicts ε hardly changes the noise
        pipe.scheduler = euler(**V)
    unchanged, ordinary = render(pipe, case), render(pipe, case, **change, **inputs)
    fast = speed_up(pipe, calls=6)
    latent = render(pipe, case, **change, **inputs)
    assert 6 in fast.outcome.real and fast.outcome.calls <= 7
    assert off(latent, ordinary) < off(unchanged, ordinary) / 3


def test_a_pass_that_joins_late_is_counted_and_makes_the_next_call_real():
    pipe, layers = pipeline("SD3"), {"skip_guidance_layers": [0], "skip_layer_guidance_stop": 1}
    unchanged, ordinary = render(pipe, "SD3"), render(pipe, "SD3", **layers)
    fast, seen = speed_up(pipe, calls=5), set()
    hook = pipe.transformer.register_forward_hook(lambda *_: seen.add(pipe.scheduler.step_index))
    with hook:
        latent = render(pipe, "SD3", **layers)
    assert fast.outcome.real == tuple(sorted(call or 0 for call in seen))
    assert off(latent, ordinary) < off(unchanged, ordinary) / 2 and fast.outcome.calls < 9


def test_a_run_that_ends_early_for_a_refiner_is_planned_to_its_own_end():
    pipe = pipeline("SDXL")
    ordinary, fast = render(pipe, "SDXL", 16, denoising_end=0.75), speed_up(pipe, calls=6)
    assert off(render(pipe, "SDXL", 16, denoising_end=0.75), ordinary) < 0.02
    assert (fast.outcome.calls, fast.outcome.ordinary_calls, fast.outcome.warnings) == (6, 11, ())


@pytest.mark.parametrize("name", ["PNDM", "HeunDiscrete", "DDIM"])
@pytest.mark.parametrize("strength", [0.95, 0.75])
def test_img2img_finds_its_start_among_repeated_time_steps(name, strength):
    pipe = pipeline("img2img")
    pipe.scheduler = stock(name, **{"skip_prk_steps": True} if name == "PNDM" else {})
    ordinary, fast = render(pipe, "img2img", strength=strength), speed_up(pipe, calls=7)
    assert off(render(pipe, "img2img", strength=strength), ordinary) < 0.02
    # A second call at the time step of the first might be a tile, so it is always real.
    assert fast.outcome.calls - 7 in ((0, 1) if (name, strength) == ("PNDM", 0.95) else (0,))
    assert not fast.outcome.warnings


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_estimate_leaves_out_what_inpainting_overwrites(dtype):
    """The two pipelines differ only in what the network says under the mask."""

    def stated(wildness):
        def advance(pipe, sample, timestep):
            output = pipe.unet(sample.float(), timestep)
            output[..., :2] += wildness * (timestep > 300) * noise(3, 2, 4, 2, seed=int(timestep))
            stepped = pipe.scheduler.step(output.to(dtype), timestep, sample)[0]
            return torch.where(torch.arange(4) < 2, noise(3, 2, 4, 4).to(dtype), stepped)

        pipe = exact_pipeline(stock("FlowMatchEulerDiscrete"))
        pipe.advance, fast = advance, speed_up(pipe, calls=6)
        pipe()
        return fast.outcome.error

    assert stated(3.0) < 2 * stated(0.0)


def test_the_scheduler_still_gets_the_generator_and_eta():
    pipe = pipeline(SD)
    pipe.scheduler = stock("DDIM")
    ordinary, fast = render(pipe, SD, eta=1.0), speed_up(pipe, calls=12)
    assert torch.equal(render(pipe, SD, eta=1.0), ordinary) and "only 12" in fast.outcome.reason


def test_half_precision_stays_half_precision():
    pipe = pipeline("Flux")
    pipe.transformer = new_network("flux").bfloat16()
    halved = {k: v.bfloat16() for k, v in CASES["Flux"][1].items() if torch.is_tensor(v)}
    ordinary, fast = render(pipe, "Flux", **halved), speed_up(pipe, calls=6)
    latent = render(pipe, "Flux", **halved)
    assert latent.dtype == torch.bfloat16 and off(latent, ordinary) < 0.02
    assert fast.outcome.calls == 6


@pytest.mark.parametrize(
    ("name", "value"), [("speed", "quick"), ("speed", "learn"), ("calls", -1), ("max_error", 5)]
)
def test_a_bad_option_is_named_at_once_or_at_the_next_render(name, value):
    pipe = exact_pipeline(stock("DDIM"))
    with pytest.raises(ValueError, match=name):
        speed_up(pipe, **{name: value})
    setattr(speed_up(pipe), name, value)
    with pytest.raises(ValueError, match=name):
        pipe()


def test_what_is_no_pipeline_is_named():
    with pytest.raises(ValueError, match="pipe is a UNet2DConditionModel"):
        speed_up(pipeline(SD).unet)
