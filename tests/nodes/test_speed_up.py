"""Speed Up in plain graphs and with every stock sampler, in a real ComfyUI in this process."""

import pytest
import torch

from optimized_sigmas.sigmas import Cache, hosting
from optimized_sigmas.sigmas.store.catalogue import list_stored
from support import other_packs
from support.families import FAMILIES, sd15
from support.graphs import comfy, cost, extra, guided_calls, prompt, random, trained
from support.patches import (
    ListGuider,
    apg,
    compiled,
    dual_model,
    easycache,
    fading_hook,
    lora,
    ranged,
    with_control,
)
from support.speeding import EULER, KEPT, error, flow, outcome, sped_up


def test_the_first_render_is_sped_up_and_a_seed_keeps_its_image(said, cache_folder):
    graph, settings = flow(label=6), EULER | {"steps": 20}
    assert cost(sped_up(graph), **settings) == 10
    assert said().startswith("10 of 20 calls, about")
    image = sped_up(graph).render(**settings)
    sped_up(flow(batch=2)).render(**settings, seed=1)
    assert torch.equal(sped_up(graph).render(**settings), image)
    fewer_steps, ordinary = graph.render(**EULER | {"steps": 10}), graph.render(**settings)
    assert 0 < error(image, ordinary) < 0.3 * error(fewer_steps, ordinary)
    assert not list(cache_folder.rglob("*.*"))


def test_speed_is_a_closeness_and_calls_overrules_it():
    gentle, balanced, fast = (cost(sped_up(flow(), speed), **EULER) for speed in hosting.SPEEDS[:3])
    assert 12 > gentle > balanced > fast
    assert [cost(sped_up(flow(), calls=n), **EULER) for n in (3, 11, 12, 50)] == [3, 11, 12, 12]


@pytest.mark.parametrize("sampler", ["euler_ancestral", "dpmpp_2m_sde", "uni_pc"])
@pytest.mark.parametrize("speed", ["off", "learn"])
def test_off_and_learn_are_the_ordinary_render_with_no_extra_call(speed, sampler):
    graph, settings = apg(trained()), {"sampler": sampler, "scheduler": "simple", "steps": 5}
    with guided_calls() as calls:
        image = sped_up(graph, speed, calls=3).render(**settings)
    assert torch.equal(image, graph.render(**settings))
    assert len(calls) == 5


def test_one_render_with_learn_makes_other_prompts_closer(said):
    def total_error():
        graphs = (trained("tuning-flow", label, cfg=4.0) for label in (2, 5, 8))
        return sum(outcome(graph, calls=4)[1] for graph in graphs)

    before = total_error()
    sped_up(trained("tuning-flow", 0, cfg=4.0), "learn").render(**EULER, seed=1)
    assert total_error() < 0.8 * before
    assert said().endswith("Uses what was learnt.")


@pytest.mark.parametrize("name", comfy().samplers.SAMPLER_NAMES)
def test_every_sampler_is_sped_up_or_says_why_not(name, said):
    graph, settings = sd15().but(latent=torch.zeros(2, 4, 4, 4)), {"sampler": name, "steps": 6}
    settings["scheduler"] = "simple"
    with guided_calls() as usual:
        ordinary = graph.render(**settings)
    with guided_calls() as calls:
        image = sped_up(graph, calls=max(len(usual) // 2, 5)).render(**settings)
    if name in ("dpm_adaptive", "calibrated"):
        assert torch.equal(image, ordinary)
        assert "Unchanged, because" in said() or name == "calibrated"
    else:
        assert len(calls) == max(len(usual) // 2, 5)
        assert error(image, ordinary) < 0.5


def test_calls_are_counted_and_not_steps():
    calls, missed_by = outcome(flow(), lambda graph, seed: graph.render("heun", "simple", 8, seed))
    assert calls <= 9
    assert missed_by < 0.05


def image_and_half(graph):
    side = graph.latent.shape[-1]
    half = (torch.arange(side) >= side // 2).float().expand(side, -1)
    return flow().render("euler", "simple", 4, seed=9), half


def test_img2img():
    graph = flow()
    graph = graph.but(latent=image_and_half(graph)[0])
    calls, missed_by = outcome(graph, lambda g, seed: g.render(**EULER, seed=seed, denoise=0.6))
    assert calls < KEPT and missed_by < 0.02


@pytest.mark.parametrize(("softness", "sampler"), [(0, "euler_ancestral"), (1, "dpmpp_2m")])
def test_inpainting_keeps_the_covered_part_as_the_ordinary_render_has_it(softness, sampler):
    image, half = image_and_half(flow())
    graph = flow().but(latent=image, mask=half * torch.linspace(1 - softness, 1, len(half)))
    settings = EULER | {"sampler": sampler}
    with guided_calls() as calls:
        found = sped_up(graph).render(**settings)
    ordinary = graph.render(**settings)
    assert len(calls) <= KEPT
    assert torch.equal(found[..., :16], ordinary[..., :16])
    assert 0 < error(found, ordinary) < 0.1


@pytest.mark.parametrize("second_model", [lambda g: g, lambda g: lora(g, 0.1), apg])
def test_each_half_of_a_split_run_gets_a_plan(second_model):
    first, euler = trained(), comfy().samplers.sampler_object("euler")
    second, sigmas = second_model(first), first.sigmas("simple", 16)
    first = second if second_model is apg else first

    def in_halves(change, seed):
        middle, denoised = change(first).custom(euler, sigmas[:9], seed)
        return change(second).but(latent=middle).custom(euler, sigmas[8:], None)[0], denoised

    with guided_calls() as calls:
        found = in_halves(sped_up, 3)
    assert len(calls) <= 6 + 6
    image, preview = map(error, found, in_halves(lambda g: g, 3))
    assert image < 0.04 and preview < 0.1


def test_of_eight_typed_steps_and_then_three_the_eight_are_sped_up():
    euler = comfy().samplers.sampler_object("euler")
    eight = torch.tensor([1, 0.99, 0.97, 0.94, 0.9, 0.8, 0.65, 0.4, 0])
    assert outcome(flow(), lambda g, seed: g.custom(euler, eight, seed)[0])[0] == 6
    assert outcome(flow(), lambda g, seed: g.custom(euler, eight[5:], seed)[0]) == (3, 0)


def test_a_prompt_for_a_tenth_of_the_run_acts():
    graph = flow()
    rest = ranged(prompt(1), 0, 0.1) + ranged(prompt(1), 0.2, 1)
    both = graph.but(positive=rest + ranged(prompt(4), 0.1, 0.2))
    calls, missed_by = outcome(both)
    assert calls <= KEPT + 2
    assert missed_by < 0.3 * error(graph.render(**EULER, seed=3), both.render(**EULER, seed=3))


GRAPHS = {
    **FAMILIES,
    "a ControlNet with a range": lambda: with_control(sd15(), end=0.1),
    "a hook that fades": lambda: fading_hook(sd15()),
    "two models": lambda: dual_model(sd15(), lora(sd15()).model),
    "a guidance list": lambda: ListGuider.of([5, 3, 1])(sd15()),
    "a compiled model": lambda: compiled(sd15(), lambda module, _: module.forward),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_every_family_and_graph_is_near_in_every_part(name):
    def render(graph, seed):
        return graph.render("euler", "simple", 8, seed)

    calls, missed_by = outcome(GRAPHS[name](), render)
    assert calls <= 6 and missed_by < 0.05


def test_other_batches_shapes_shifts_loras_and_near_guidance_reuse_what_was_learnt(said):
    graph = trained("tuning-flow", cfg=2.0)
    sped_up(graph, "learn").render(**EULER, seed=1)
    shifted = extra("model_advanced").ModelSamplingSD3().patch(graph.model, 1.25)[0]
    for changed in [
        graph.but(latent=torch.zeros(3, 1, 24, 40)),
        graph.but(model=shifted),
        lora(graph, 0.5).but(cfg=2.5),
    ]:
        with guided_calls() as calls:
            found = sped_up(changed).render(**EULER)
        assert len(calls) <= KEPT and said().endswith("Uses what was learnt.")
        assert error(found, changed.render(**EULER)) < 0.08


@pytest.mark.parametrize("cache", [easycache, lambda graph: compiled(easycache(graph))])
@pytest.mark.parametrize("speed", ["balanced", "learn"])
def test_under_comfyuis_step_cache_only_the_cache_acts(cache, speed, said):
    graph = flow()
    for both in (sped_up(cache(graph), speed), cache(sped_up(graph, speed))):
        assert torch.equal(both.render(**EULER), cache(graph).render(**EULER))
        assert "EasyCache or LazyCache acts on this model already" in said()
    assert not list_stored(Cache.locate())


@pytest.mark.parametrize(
    "cache",
    [
        other_packs.skipping_by_step_number,
        other_packs.skipping_in_the_model_function,
        other_packs.skipping_in_predict_noise,
        other_packs.skipping_in_the_network,
    ],
)
def test_under_another_packs_step_cache_it_steps_aside_and_learns_nothing(cache, said):
    graph = cache(flow())
    assert torch.equal(sped_up(graph, "learn").render(**EULER), graph.render(**EULER))
    assert not list_stored(Cache.locate())
    assert torch.equal(sped_up(graph).render(**EULER), graph.render(**EULER))
    assert "Unchanged, because" in said()
    assert cost(sped_up(flow()), **EULER) == KEPT


def test_with_calibrated_that_acts_and_of_two_nodes_the_later(caplog, said):
    graph = flow(batch=2)
    assert torch.equal(sped_up(graph).render(steps=3), graph.render(steps=3))
    assert "the calibrated sampler acts instead" in caplog.text
    twice = sped_up(sped_up(graph, calls=5), calls=7)
    assert [cost(twice, **EULER) for _ in range(2)] == [7, 7]
    assert "Another Speed Up further on acts" in caplog.text
    assert cost(graph, **EULER) == 12


def test_the_bar_moves_through_every_step_with_a_preview_and_ends_on_the_image():
    graph, steps = sped_up(flow()), []
    with torch.inference_mode():
        image = graph.guider().sample(
            random(5, *graph.latent.shape),
            graph.latent,
            comfy().samplers.sampler_object("euler"),
            graph.sigmas("simple", 12),
            callback=lambda step, denoised, _, total: steps.append((step, total, denoised)),
        )
    assert [step[:2] for step in steps] == [(step, 12) for step in range(12)]
    assert all(denoised.std() > 0.05 for *_, denoised in steps)
    torch.testing.assert_close(steps[-1][2], image, atol=1e-3, rtol=0)


def test_a_cancelled_render_teaches_nothing_and_leaves_nothing_behind():
    graph, management = flow(), comfy().model_management
    image = sped_up(graph).render(**EULER)

    def cancel(_):
        raise management.InterruptProcessingException

    for speed in ("learn", "balanced"):
        hook = other_packs.failing(graph, 5, cancel)
        with pytest.raises(management.InterruptProcessingException):
            sped_up(graph, speed).render(**EULER)
        hook.remove()
    assert torch.equal(sped_up(graph).render(**EULER), image)


def test_a_model_whose_table_we_cannot_read_renders_unchanged(said):
    graph, sigmas = sd15(), torch.tensor([14.0, 9, 5, 2, 1, 0.3, 0])
    graph.model.model.model_sampling.sigmas[500] = 0.01
    euler = comfy().samplers.sampler_object("euler")
    assert outcome(graph, lambda g, seed: g.custom(euler, sigmas, seed)[0]) == (6, 0)
    assert "not monotonic" in said()


@pytest.mark.parametrize("speed", ["balanced", "learn"])
def test_nan_gets_no_figure_and_teaches_nothing(speed, said):
    graph = sped_up(flow(), speed)
    hook = other_packs.failing(graph, 3, lambda output: output * torch.nan)
    assert graph.render(**EULER).isnan().any()
    hook.remove()
    assert "% off" not in said()
    assert not list_stored(Cache.locate())
