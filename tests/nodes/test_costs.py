"""What calibrating costs in KSampler, in guided calls, and that it is made of ordinary runs."""

import pytest
import torch

from benchmarks.models.zoo import RECIPES, load_unet
from support.families import sd15
from support.graphs import comfy, cost, extra, guided_calls, prompt, random, trained
from support.patches import apg, lora


def test_the_first_image_is_a_few_ordinary_runs_and_equals_the_second(caplog):
    graph = trained()
    with caplog.at_level("INFO"), guided_calls() as calls:
        first = graph.render()
    assert 5 < len(calls) <= 65
    while calls:
        announced = calls[0].announced
        run, calls = calls[: len(announced) - 1], calls[len(announced) - 1 :]
        assert (
            [call.sigma for call in run] == announced[:-1] == sorted(announced, reverse=True)[:-1]
        )
        assert {call.x.shape for call in run} == {graph.latent.shape}
    assert "Calibrating: at most 60 calls. Once" in caplog.text
    assert " left" in caplog.text

    with guided_calls() as calls:
        assert torch.equal(graph.render(), first)
    assert len(calls) == 5
    assert cost(graph.but(positive=prompt(6)), seed=1) == 5
    assert cost(trained(), steps=6) <= 30  # loaded anew, as after a restart


def test_near_guidance_is_a_hit_and_far_guidance_says_what_changed(caplog):
    graph = trained(cfg=7.0)
    graph.render(steps=4)
    before = graph.but(cfg=7.3).render(steps=4)
    assert [cost(graph.but(cfg=cfg), steps=4) for cfg in (7.3, 5, 10)] == [4, 4, 4]
    with caplog.at_level("INFO"):
        assert cost(graph.but(cfg=11), steps=4) > 4
    assert "cfg changed from 7 to 11" in caplog.text
    assert torch.equal(graph.but(cfg=7.3).render(steps=4), before)


def test_a_sweep_over_loras_strengths_and_guidance_calibrates_twice(cache_folder):
    graph = trained()
    for cfg in (5, 7, 8, 9):
        for seed, strength in [(0, 0.2), (0, 1.0), (1, 0.6)]:
            lora(graph.but(cfg=cfg), strength, seed).render(steps=3)
    assert len(list(cache_folder.glob("calibration-*"))) == 2


def test_guidance_1_stands_alone():
    trained(cfg=1.2).render(steps=3)
    assert cost(trained(cfg=1.0), steps=3) > 3


def test_a_pack_that_makes_a_run_of_each_step_starts_no_calibration():
    graph, sampler = sd15(), comfy().samplers.sampler_object("calibrated")
    sigmas = graph.sigmas(steps=8)
    with guided_calls() as calls:
        for n in range(8):
            graph = graph.but(latent=graph.custom(sampler, sigmas[n : n + 2], None if n else 7)[0])
    assert len(calls) == 8


def test_20_steps_spend_nothing_and_say_so_once(caplog):
    graph = trained()
    assert [cost(graph, steps=20, seed=seed) for seed in (1, 2)] == [20, 20]
    assert caplog.text.count("above 12 steps") == 1


def test_a_batch_of_3_costs_less_for_each_image():
    with guided_calls() as calls:
        trained(batch=3).render()
    assert len(calls) <= 35
    assert {len(call.x) for call in calls} == {3}


def test_five_flux_sizes_near_one_megapixel_share_a_calibration():
    graph, node = trained("tuning-flow"), extra("model_advanced").ModelSamplingFlux()
    sizes = [(1024, 1024), (1152, 896), (832, 1216), (1344, 768), (640, 1536)]
    models = [node.patch(graph.model, 1.15, 0.5, *size)[0] for size in sizes]
    assert [cost(graph.but(model=model), steps=3) > 3 for model in models] == [True] + [False] * 4


def test_cancel_keeps_the_runs_that_finished(cache_folder):
    graph, management = trained(), comfy().model_management
    with guided_calls() as calls:

        def cancel(*_):
            management.interrupt_current_processing(len(calls) == 25)

        hook = graph.model.model.diffusion_model.register_forward_hook(cancel)
        with pytest.raises(management.InterruptProcessingException):
            graph.render()
    hook.remove()
    assert len(calls) == 25
    assert not list(cache_folder.glob("calibration-*"))
    assert cost(graph) <= 65 - 20


def test_a_patch_that_draws_random_numbers_gives_the_first_image_again():
    def jitter(found):
        return found["denoised"] + 0.01 * torch.randn_like(found["denoised"])

    graph = trained().patched(lambda model: model.set_model_sampler_post_cfg_function(jitter))
    assert torch.equal(graph.render(steps=3), graph.render(steps=3))


def test_another_start_image_is_measured_anew():
    graph = trained()
    one, other = (graph.but(latent=random(seed, *graph.latent.shape)) for seed in (1, 2))
    one.render("calibrated", "simple", 3, denoise=0.5)
    assert cost(other, scheduler="simple", steps=4, denoise=0.5) > 40


def test_long_runs_are_not_reused_under_a_patch_with_other_settings():
    apg(trained(), momentum=0.0).render(steps=3)
    assert cost(apg(trained(), momentum=0.0), steps=4) <= 20
    assert cost(apg(trained(), momentum=0.0, threshold=0.1), steps=5) > 40


def test_a_lora_that_changes_how_the_model_moves_is_noticed_and_gets_its_own(caplog):
    names = "tuning-flow", "tuning-flow-8-steps"
    graph, (before, after) = trained(names[0], cfg=1.0), (load_unet(RECIPES[n]) for n in names)
    weights = zip(before.named_parameters(), after.parameters(), strict=True)
    changes = {f"diffusion_model.{name}": (new - old,) for (name, old), new in weights}
    mild, strong = (graph.patched(lambda m, s=s: m.add_patches(changes, s)) for s in (0.5, 6))
    image = graph.render(steps=8)
    assert [cost(mild, steps=8, seed=seed) for seed in range(3)] == [8, 8, 8]
    assert "behaves unlike" not in caplog.text
    assert [cost(strong, steps=8) > 8 for _ in range(3)] == [False, True, False]
    assert "gets its own calibration next time" in caplog.text
    assert torch.equal(graph.render(steps=8), image)
