"""`calibrated` in the graphs that people build, in a real ComfyUI in this process."""

import itertools
from dataclasses import replace

import pytest
import torch

from optimized_sigmas.sigmas import Cache, save_calibration
from optimized_sigmas.sigmas.store.catalogue import list_stored
from support import other_packs
from support.families import FAMILIES, controlnet, sd15, wan
from support.graphs import comfy, cost, extra, guided_calls, pack, prompt, random, trained
from support.other_packs import failing, out_of_memory, wrapped
from support.patches import (
    ListGuider,
    apg,
    compiled,
    context_windows,
    dual_model,
    easycache,
    fading_hook,
    lora,
    ranged,
    with_control,
)

FREE_PAIR = "optimized_robust", "optimized_robust"


def stored(cache_folder):
    return list(cache_folder.glob("calibration-*"))


def error(found, reference):
    return float((found - reference).norm() / reference.norm())


def labels_seen(graph, **settings):
    """The classes that the network is asked for at each call of the image's own run."""
    seen, network = [], graph.model.model.diffusion_model
    hook = network.register_forward_pre_hook(
        lambda _, __, named: seen.append(set(named["context"].nonzero()[:, -1].tolist())),
        with_kwargs=True,
    )
    graph.render(**settings)
    hook.remove()
    return seen[-5:]


@pytest.mark.parametrize(("name", "share"), [("tuning-eps", 0.03), ("tuning-v", 0.15)])
def test_a_prompt_for_the_start_acts_first_also_after_a_calibration_without_it(name, share):
    graph = trained(name)
    graph.render()
    both = graph.but(positive=ranged(prompt(4), 0, share) + ranged(prompt(1), share, 1))
    seen = labels_seen(both)
    assert (seen[0], seen[-1]) == ({4}, {1})
    assert cost(both, seed=8) == 5


@pytest.mark.parametrize("steps", [5, 14], ids=["calibrated", "not calibrated"])
def test_a_prompt_that_simple_calls_once_in_the_middle_is_called(steps):
    graph, middle = sd15(), 2 / steps
    narrow = ranged(graph.positive, middle - 0.005, middle + 0.005)
    to_sigma = graph.model.get_model_object("model_sampling").percent_to_sigma
    with guided_calls() as calls:
        graph.but(positive=graph.positive + narrow).render(steps=steps)
    high, low = to_sigma(middle - 0.005), to_sigma(middle + 0.005)
    assert any(low <= call.sigma <= high for call in calls[-steps:])


def watched_control():
    control, hints = controlnet(), []
    control.control_model.register_forward_pre_hook(
        lambda _, __, named: hints.append(named["hint"].mean((1, 2, 3)).tolist()), with_kwargs=True
    )
    return control, hints


def test_a_controlnet_for_the_start_acts():
    control, hints = watched_control()
    graph = with_control(sd15(), end=0.03, network=control)
    graph.render(steps=4)
    hints.clear()
    assert cost(graph, steps=4) == 4
    assert hints


def test_each_row_of_a_batch_keeps_its_hint(cache_folder):
    control, hints = watched_control()
    images = torch.tensor([0.25, 0.75]).view(2, 1, 1, 1).expand(2, 64, 64, 3)
    graph = sd15().but(latent=torch.zeros(2, 4, 8, 8))
    with_control(graph, hints=images, network=control).render(steps=3)
    assert all(rows == [0.25, 0.75] * (len(rows) // 2) for rows in hints)
    assert len(hints) > 20
    assert stored(cache_folder)


def test_every_run_sees_a_hooks_keyframes_from_the_start(cache_folder):
    graph, strengths = fading_hook(sd15()), []
    (hook,) = graph.positive[0][1]["hooks"].hooks
    network = graph.model.model.diffusion_model
    network.register_forward_pre_hook(lambda *_: strengths.append(hook.strength))
    with guided_calls() as calls:
        first = graph.render(steps=4)
    starts = [n for n, call in enumerate(calls) if call.sigma == call.announced[0]]
    assert len(starts) > 3
    assert [strengths[n] for n in starts] == [1.0] * len(starts)
    assert strengths[-1] == 0
    assert torch.equal(graph.render(steps=4), first)
    assert stored(cache_folder)


def with_differential_diffusion(graph):
    node = extra("differential_diffusion").DifferentialDiffusion
    graph = graph.but(latent=random(3, 1, 4, 8, 8), mask=torch.linspace(0, 1, 8).expand(1, 8, 8))
    return graph.but(model=node.execute(graph.model)[0])


GRAPHS = {
    "APG with momentum at batch 4": lambda: apg(sd15().but(latent=torch.zeros(4, 4, 8, 8))),
    "a bypass LoRA": lambda: lora(sd15(), bypass=True),
    "two models": lambda: dual_model(sd15(), lora(sd15()).model),
    "a guidance list": lambda: ListGuider.of([5, 3, 1])(sd15()),
    "context windows": lambda: context_windows(wan()),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_it_calibrates_once_and_repeats_its_image(name, cache_folder):
    graph = GRAPHS[name]()
    first = graph.render(steps=3)
    assert first.isfinite().all()
    assert len(stored(cache_folder)) == 1
    with guided_calls() as calls:
        assert torch.equal(GRAPHS[name]().render(steps=3), first)
    assert len(calls) == 3


def test_a_patch_finds_each_call_in_the_announced_sigmas():
    steps = []

    def note_step(found):
        sigmas = found["model_options"]["transformer_options"]["sample_sigmas"]
        steps.append((int((sigmas == found["sigma"][0]).nonzero()), len(sigmas) - 1))
        return found["denoised"]

    graph = sd15().patched(lambda model: model.set_model_sampler_post_cfg_function(note_step))
    graph.render(steps=4)
    short = [step for step, count in steps if count == 4]
    assert len(short) > 4
    assert short == [0, 1, 2, 3] * (len(short) // 4)


class CountingGuider(comfy().samplers.CFGGuider):
    """Has a guidance value for each of the user's steps, and no more."""

    def sample(self, *args, **kwargs):
        self.step = 0
        return super().sample(*args, **kwargs)

    def predict_noise(self, *args, **kwargs):
        self.cfg, self.step = [4, 3, 2][self.step], self.step + 1
        return super().predict_noise(*args, **kwargs)


def test_a_guider_that_cannot_make_a_long_run_still_renders(caplog, cache_folder):
    def build(graph):
        guider = CountingGuider(graph.model)
        guider.set_conds(graph.positive, graph.negative)
        return guider

    graph = sd15().but(build_guider=build)
    torch.testing.assert_close(graph.render(steps=3), graph.render(*FREE_PAIR, 3))
    assert "Not calibrated, because a run of the calibration failed (IndexError" in caplog.text
    assert not stored(cache_folder)


def test_under_a_mask_that_grows_it_is_the_free_pair():
    graph = with_differential_diffusion(sd15())
    graph.but(model=sd15().model).render(steps=4)
    torch.testing.assert_close(graph.render(steps=4), graph.render(*FREE_PAIR, 4))


def test_a_solid_mask_beats_the_free_pair_after_a_translucent_one():
    graph = trained()
    half = (torch.arange(16) >= 8).float().expand(16, -1)
    graph = graph.but(latent=graph.render("euler", "simple", 6, seed=1), mask=half)
    graph.but(mask=0.7 * half).render(steps=6)
    reference = graph.render("dpmpp_2m", "simple", 40)
    assert error(graph.render(steps=6), reference) < error(graph.render(*FREE_PAIR, 6), reference)


def test_momentum_that_one_sampler_hands_to_the_next_gives_the_first_image_again():
    graph, sampler = apg(sd15()), comfy().samplers.sampler_object("calibrated")
    sigmas = graph.sigmas(steps=6)

    def in_halves():
        middle = graph.custom(sampler, sigmas[:4])[0]
        return graph.but(latent=middle).custom(sampler, sigmas[3:], None)[0]

    assert torch.equal(in_halves(), in_halves())


def test_a_network_that_takes_its_layers_in_turns_is_calibrated(cache_folder):
    graph, calls = sd15(), itertools.count()
    network = graph.model.model.diffusion_model
    network.in_turns = torch.nn.ModuleList(torch.nn.Linear(1, 1) for _ in range(1000))

    def take_turn(*_):
        for layer in network.in_turns[next(calls) % 2 :: 2]:
            layer(torch.zeros(1))

    network.register_forward_pre_hook(take_turn)
    graph.render(steps=3)
    assert stored(cache_folder)


def test_a_plan_that_skips_negative_passes_makes_them_all_under_a_patch_or_compiled():
    graph, rows, compilations = trained(), [], []
    graph.model.model.diffusion_model.register_forward_pre_hook(lambda _, x: rows.append(len(x[0])))
    graph.render(steps=4)
    (entry,) = list_stored(Cache.locate())
    skipping = replace(entry.learnt, forecasts=((), (), (), (1.0, 0.0)))
    save_calibration(skipping, entry.path, replace=True)
    for changed, passes in [(graph, 7), (apg(graph, 0.0), 8)]:
        rows.clear()
        assert (cost(changed, steps=4), sum(rows)) == (4, passes)

    def backend(module, inputs):
        compilations.append(
            {len(each) for each in inputs if getattr(each, "shape", ())[1:] == (4, 16, 16)}
        )
        return module.forward

    torch.compiler.reset()
    assert cost(compiled(trained(), backend), steps=4) == 4
    assert set().union(*compilations) == {2}


def test_a_compiled_model_shares_its_calibration_and_is_not_hooked():
    graph, hooked = trained(), []

    def backend(module, _):
        hooked.append(any(layer._forward_pre_hooks for layer in graph.model.model.modules()))
        return module.forward

    torch.compiler.reset()
    first = compiled(graph, backend).render(steps=3)
    assert hooked
    assert not any(hooked)
    with guided_calls() as calls:
        torch.testing.assert_close(graph.render(steps=3), first)
    assert len(calls) == 3


STEP_CACHES = [
    getattr(other_packs, name) for name in dir(other_packs) if name.startswith("skipping")
]


@pytest.mark.parametrize("step_cache", [*STEP_CACHES, easycache])
def test_under_a_step_cache_it_is_the_free_pair_and_nothing_is_kept(
    step_cache, caplog, cache_folder
):
    graph = step_cache(trained())
    torch.testing.assert_close(graph.render(steps=6), graph.render(*FREE_PAIR, 6))
    assert cost(graph, steps=6, seed=8) <= 6
    assert cost(step_cache(trained()), steps=6) <= 6 + 10
    assert caplog.text.count("Not calibrated, because") == 1
    assert not stored(cache_folder)
    assert not list(cache_folder.glob("paths/*"))


def test_a_step_cache_over_a_stored_calibration_is_told_each_time_and_changes_no_later_run(caplog):
    graph = trained()
    image, skipping = graph.render(steps=4), other_packs.skipping_in_predict_noise(graph)
    skipping.render(steps=4), skipping.render(steps=4)
    assert caplog.text.count("This image may be off, because a patch answers") == 2
    assert torch.equal(graph.render(steps=4), image)


def test_a_step_cache_round_a_compiled_model_is_noticed(caplog):
    graph = compiled(other_packs.skipping_in_predict_noise(trained()), lambda m, _: m.forward)
    graph.render(steps=3)
    assert "answers some model calls from earlier ones" in caplog.text


@pytest.mark.parametrize("name", pack.dropdowns.SAMPLERS)
def test_every_sampler_runs_under_another_packs_wrapper(name):
    graph = trained()
    sigmas = graph.sigmas(steps=3)
    unchanged, lowered = (graph.custom(wrapped(name, factor), sigmas)[0] for factor in (1, 0.9))
    assert torch.equal(unchanged, graph.render(name, steps=3))
    assert 0 < error(lowered, unchanged) < 0.5


def test_a_run_that_another_pack_hands_over_step_by_step_finishes():
    def stepwise(model, x, sigmas, **rest):
        for n in range(len(sigmas) - 1):
            x = pack.dropdowns.SAMPLERS["calibrated"](model, x, sigmas[n : n + 2], **rest)
        return x

    graph = sd15()
    sigmas = graph.sigmas(steps=4)
    with guided_calls() as calls:
        found = graph.custom(comfy().samplers.KSAMPLER(stepwise), sigmas)[0]
    assert [call.announced for call in calls] == [sigmas.tolist()] * 4
    assert error(found, graph.render("euler", steps=4)) < 0.3


@pytest.mark.parametrize("name", pack.dropdowns.SAMPLERS)
@pytest.mark.parametrize("family", ["inpainting", "Flux"])
def test_denoised_output_is_the_finished_image(name, family):
    graph = FAMILIES[family]()
    output, denoised = graph.custom(comfy().samplers.sampler_object(name), graph.sigmas(steps=3))
    torch.testing.assert_close(denoised, output)


def test_running_out_of_memory_stays_the_hosts_error_and_is_tried_again(cache_folder):
    graph = sd15()
    hook = failing(graph, 25, out_of_memory)
    with pytest.raises(comfy().model_management.OOM_EXCEPTION, match="CUDA out of memory"):
        graph.render(steps=3)
    hook.remove()
    assert not stored(cache_folder)
    graph.render(steps=3)
    assert stored(cache_folder)


def test_nan_in_a_trial_gets_a_message_and_the_free_pair(caplog, cache_folder):
    graph, faults = sd15(), [torch.nan]
    failing(graph, 10, lambda output: output * faults.pop() if faults else output)
    torch.testing.assert_close(graph.render(steps=3), graph.render(*FREE_PAIR, 3))
    assert "returned NaN" in caplog.text
    assert not stored(cache_folder)


def test_the_audio_of_a_packed_latent_is_in_the_fit(cache_folder, monkeypatch):
    def video(folder, audio_factor):
        monkeypatch.setenv("OPTIMIZED_SIGMAS_CACHE", str(cache_folder / folder))
        graph = FAMILIES["LTX-2 with audio"]().but(cfg=1.0)
        graph.model.model.diffusion_model.audio_proj_out.weight.mul_(audio_factor)
        # Without this layer the audio has no way into the video.
        for block in graph.model.model.diffusion_model.transformer_blocks:
            block.audio_to_video_attn.to_out[0].weight.zero_()
        return graph.render(steps=3).unbind()[0]

    assert error(video("one", 1), video("other", 4)) > 1e-4
