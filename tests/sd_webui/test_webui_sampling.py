import pytest
import torch

from optimized_sigmas.sigmas import NoiseSchedule, optimize_sigmas
from support.mixture import distance
from support.webui.stand_in import picture
from support.webui.stand_in_models import NOISE_SCHEDULES

OURS = ["Optimized UniPC", "Optimized DPM++"]
SD15 = NoiseSchedule.named("sd15")


def calls_of(sigmas):
    return pytest.approx(sigmas[:-1].tolist(), rel=1e-4)


@pytest.mark.parametrize("kind", NOISE_SCHEDULES)
def test_a_stock_sampler_runs_on_the_optimized_sigmas_of_the_model(webui, kind):
    webui.shared.sd_model = webui.checkpoint(kind)
    webui.generate(sampler="Euler", scheduler="Optimized", steps=5)
    assert webui.sigmas == calls_of(optimize_sigmas(NoiseSchedule.named(NOISE_SCHEDULES[kind]), 5))
    assert not webui.notes


@pytest.mark.parametrize("kind", NOISE_SCHEDULES)
@pytest.mark.parametrize("name", ["a1111", "forge"])
def test_our_samplers_converge_to_the_solution_of_the_ode(new_webui, name, kind):
    webui = new_webui(name)
    model = webui.shared.sd_model = webui.checkpoint(kind)
    first = min(float(model.table[-1]), 1 - 1e-7) if model.flow else float(model.table[-1])
    exact = model.mixture.solve(model.mixture.start(1, first), first)
    for sampler in OURS:
        image = webui.generate(sampler=sampler, steps=60, prompts=[[0.0]], cfg=1)
        assert len(webui.calls) == 60
        assert distance(image, exact) < 0.02


def test_optimized_dpmpp_is_k_diffusions_dpmpp_2m(a1111):
    ours = a1111.generate(sampler="Optimized DPM++", steps=20)
    theirs = a1111.generate(sampler="DPM++ 2M", scheduler="Optimized", steps=20)
    assert distance(ours, theirs) < 1e-4
    assert distance(ours, a1111.generate(sampler="Optimized UniPC", steps=20)) > 1e-4


@pytest.mark.parametrize(("steps", "denoise"), [(1, 1), (4, 0.5), (2, 0.01), (3, 0.0002)])
def test_img2img_makes_its_steps_on_falling_sigmas(forge, steps, denoise):
    image = forge.generate(sampler="Optimized UniPC", image=picture(), steps=steps, denoise=denoise)
    assert image.isfinite().all()
    assert len(forge.calls) == steps
    assert forge.sigmas == sorted(set(forge.sigmas), reverse=True)


@pytest.mark.parametrize("discard", [False, True])
@pytest.mark.parametrize("sampler", [*OURS, "Calibrated"])
def test_denoise_0_returns_the_image_with_no_model_call(forge, sampler, discard):
    forge.opts.always_discard_next_to_last_sigma = discard
    assert torch.equal(forge.generate(sampler=sampler, image=picture(), denoise=0), picture())
    assert not forge.calls and not forge.notes


def test_the_users_sigma_limits_are_followed(webui):
    webui.opts.sigma_min, webui.opts.sigma_max = 0.5, 8.0
    webui.generate(sampler="Optimized UniPC", steps=6)
    assert webui.sigmas == calls_of(optimize_sigmas(SD15, 6, sigma_min=0.5, sigma_max=8))
    assert webui.sigmas[0] == 8 and webui.sigmas[-1] > 0.5


def test_a_table_that_starts_at_0_is_not_taken_for_an_override(forge):
    model = forge.shared.sd_model
    model.table = torch.cat([torch.zeros(1), model.table])
    forge.generate(sampler="Optimized UniPC", steps=4)
    assert forge.sigmas == calls_of(optimize_sigmas(SD15, 4))


def test_a_sigma_max_that_a_flow_model_cannot_reach_names_the_settings_page(forge):
    forge.shared.sd_model, forge.opts.sigma_max = forge.checkpoint("flow"), 14.6
    with pytest.raises(ValueError, match=r"sigma_max is 14\.6.*Settings > Sampler parameters"):
        forge.generate(sampler="Optimized UniPC")


def test_the_papers_options_count_under_the_custom_preset_alone(forge):
    options = {"p": 1.0, "start": "edm", "order": 2, "polynomial": "taylor", "min_step": 0.3}
    forge.set(**options)
    for preset, expected in [("paper_pixel", {"preset": "paper_pixel"}), ("custom", options)]:
        forge.set(preset=preset)
        forge.generate(sampler="Optimized UniPC", steps=5)
        assert forge.sigmas == calls_of(optimize_sigmas(SD15, 5, **expected))


@pytest.mark.parametrize(
    ("sampler", "settings", "cause"),
    [
        ("Optimized UniPC", {"preset": "best"}, "Unknown preset 'best'"),
        ("Optimized UniPC", {"preset": "custom", "p": -1}, "p is -1"),
        ("Optimized UniPC", {"sampler_order": 7}, "sampler order is 7"),
        ("Calibrated", {"effort": "huge"}, "Unknown effort 'huge'"),
    ],
)
def test_a_bad_setting_is_named_with_its_page(forge, sampler, settings, cause):
    forge.set(**settings)
    with pytest.raises(ValueError, match=f"{cause}.*Settings > Optimized Sigmas"):
        forge.generate(sampler=sampler)


def test_the_cache_is_in_the_data_folder_unless_a_setting_or_the_variable_moves_it(
    forge, tmp_path, cache_folder, monkeypatch
):
    def written_to():
        before = set(tmp_path.rglob("sigmas-*"))
        forge.generate(sampler="Optimized UniPC")
        return [path.parent for path in set(tmp_path.rglob("sigmas-*")) - before]

    forge.set(cache_folder=str(tmp_path / "chosen"))
    assert written_to() == [cache_folder]
    monkeypatch.delenv("OPTIMIZED_SIGMAS_CACHE")
    assert written_to() == [tmp_path / "chosen"]
    forge.set(cache_folder=" ")
    assert written_to() == [tmp_path / "optimized-sigmas"]


@pytest.fixture(scope="module")
def comfy_sigmas():
    """Each of ComfyUI's own tables, and what its scheduler `optimized` makes of it."""
    from tools.comfy.in_process import comfy

    sampling = comfy().model_sampling
    from optimized_sigmas.nodes.samplers import scheduler

    flow = type("Flow", (sampling.ModelSamplingDiscreteFlow, sampling.CONST), {})()
    flow.set_parameters(shift=3.0)
    models = {
        "eps": sampling.ModelSamplingDiscrete(),
        "ztsnr": sampling.ModelSamplingDiscrete(zsnr=True),
        "flow": flow,
    }
    return lambda kind, steps: (models[kind].sigmas, scheduler(models[kind], steps))


@pytest.mark.parametrize("kind", ["eps", "ztsnr", "flow"])
def test_comfyui_and_the_webui_get_the_same_sigmas(
    comfy_sigmas, forge, kind, monkeypatch, tmp_path
):
    for steps in (1, 5, 30):
        # Apart, so that neither reads what the other worked out.
        monkeypatch.setenv("OPTIMIZED_SIGMAS_CACHE", str(tmp_path / "comfyui"))
        table, expected = comfy_sigmas(kind, steps)
        monkeypatch.setenv("OPTIMIZED_SIGMAS_CACHE", str(tmp_path / "webui"))
        forge.shared.sd_model = forge.checkpoint(kind)
        forge.shared.sd_model.table = table
        forge.generate(sampler="Euler", scheduler="Optimized", steps=steps)
        assert forge.sigmas == expected[:-1].tolist()
