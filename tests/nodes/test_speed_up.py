"""Speed Up in the graphs that people build, in a real ComfyUI in this process."""

import itertools
import logging

import pytest
import torch

from optimized_sigmas.sigmas import hosting
from support import other_packs
from support.families import FAMILIES, sd15
from support.graphs import comfy, cost, extra, guided_calls, pack, prompt, random, trained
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

EULER = {"sampler": "euler", "scheduler": "simple", "steps": 12}
# Of 12 steps, `balanced` keeps this many.
KEPT = 8


@pytest.fixture(autouse=True)
def said(caplog):
    caplog.set_level(logging.INFO)

    def last_line():
        lines = [r.getMessage() for r in caplog.records if r.name.startswith("optimized_sigmas")]
        return lines[-1].removeprefix("Optimized Sigmas: ")

    return last_line


def sped_up(graph, speed="balanced", calls=0):
    node = pack.NODE_CLASS_MAPPINGS["OptimizedSigmasSpeedUp"]()
    return graph.but(model=node.patch(graph.model, speed, calls)[0])


def flow(**settings):
    return trained("tuning-flow", cfg=1.0, **settings)


def parts(latent):
    return latent.unbind() if latent.is_nested else [latent]


def error(found, reference):
    """The worst part's."""
    pairs = zip(parts(found), parts(reference), strict=True)
    return max(float((a - b).norm() / b.norm()) for a, b in pairs)


def learnt(graph, **settings):
    fast = sped_up(graph)
    for seed in (1, 2):
        fast.render(**EULER | settings, seed=seed)
    return fast


def outcome(graph, render=lambda graph, seed: graph.render(**EULER, seed=seed), **pace):
    """The calls and the error of a third render. The first two must be the ordinary ones."""
    fast = sped_up(graph, **pace)
    assert error(render(fast, 1), render(graph, 1)) == 0
    if graph.latent.shape[0] == 1:  # or the rows were noises enough
        assert error(render(fast, 2), render(graph, 2)) == 0
    with guided_calls() as calls:
        found = render(fast, 3)
    return len(calls), error(found, render(graph, 3))


def test_it_learns_from_two_seeds_across_a_restart_and_then_repeats_its_image(said):
    costs, lines = [], []
    for seed in (1, 1, 2, 3):
        costs.append(cost(sped_up(flow()), **EULER | {"steps": 20}, seed=seed))
        lines.append(said())
    assert costs == [20, 20, 30, 10]
    assert lines[0].startswith("Learning, 1 of 2")
    assert lines[1] == lines[0]
    assert lines[3].startswith("10 of 20 calls, about")
    assert "estimate" not in lines[3]

    graph, settings = flow(label=6), EULER | {"steps": 20}
    image = sped_up(graph).render(**settings)
    assert torch.equal(sped_up(graph).render(**settings), image)
    fewer_steps = graph.render(**EULER | {"steps": 10})
    ordinary = graph.render(**settings)
    assert 0 < error(image, ordinary) < 0.3 * error(fewer_steps, ordinary)


def test_one_batch_teaches_it_and_every_pace_is_then_served_at_once(said):
    assert cost(sped_up(flow(batch=2)), **EULER) == 12 + KEPT
    assert cost(sped_up(flow(), "gentle"), **EULER) == 10
    assert "estimate" in said()
    assert cost(sped_up(flow(), "fast"), **EULER) < KEPT
    assert [cost(sped_up(flow(), calls=n), **EULER) for n in (3, 11, 12, 50)] == [3, 11, 12, 12]


@pytest.mark.parametrize("name", comfy().samplers.SAMPLER_NAMES)
def test_every_sampler_is_sped_up_or_says_why_not(name, said):
    graph, settings = sd15().but(latent=torch.zeros(2, 4, 4, 4)), {"sampler": name, "steps": 6}
    settings["scheduler"] = "simple"
    with guided_calls() as usual:
        ordinary = graph.render(**settings)
    fast = sped_up(graph, calls=min(len(usual), 6) - 1)
    assert torch.equal(fast.render(**settings), ordinary)
    with guided_calls() as calls:
        image = fast.render(**settings)
    if "cfg_pp" in name or name in ("dpm_adaptive", "calibrated"):
        assert torch.equal(image, ordinary)
        assert "Unchanged, because" in said() or name == "calibrated"
    else:
        assert len(calls) == 5
        assert error(image, ordinary) < 0.5


def test_calls_are_counted_and_not_steps():
    def heun(graph, seed):
        return graph.render("heun", "simple", 8, seed)

    calls, missed_by = outcome(flow(), heun)
    assert calls == 9
    assert missed_by < 0.05


def image_and_half(graph):
    side = graph.latent.shape[-1]
    half = (torch.arange(side) >= side // 2).float().expand(side, -1)
    return flow().render("euler", "simple", 4, seed=9), half


def test_img2img():
    graph = flow()
    graph = graph.but(latent=image_and_half(graph)[0])
    calls, missed_by = outcome(graph, lambda g, seed: g.render(**EULER, seed=seed, denoise=0.6))
    assert (calls, missed_by < 0.02) == (KEPT, True)


@pytest.mark.parametrize(("softness", "sampler"), [(0, "euler_ancestral"), (1, "dpmpp_2m")])
def test_inpainting_keeps_the_covered_part_as_the_ordinary_render_has_it(softness, sampler):
    image, half = image_and_half(flow())
    graph = flow().but(latent=image, mask=half * torch.linspace(1 - softness, 1, len(half)))
    settings = EULER | {"sampler": sampler}
    with guided_calls() as calls:
        found = learnt(graph, sampler=sampler).render(**settings)
    ordinary = graph.render(**settings)
    assert len(calls) < 3 * 12 + KEPT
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

    for seed in (1, 2):
        assert torch.equal(in_halves(sped_up, seed)[0], in_halves(lambda g: g, seed)[0])
    with guided_calls() as calls:
        found = in_halves(sped_up, 3)
    assert len(calls) == 6 + 6
    image, preview = map(error, found, in_halves(lambda g: g, 3))
    assert image < 0.04 and preview < 0.15


def test_of_eight_typed_steps_and_then_three_only_the_eight_are_sped_up(said):
    euler = comfy().samplers.sampler_object("euler")
    eight = torch.tensor([1, 0.99, 0.97, 0.94, 0.9, 0.8, 0.65, 0.4, 0])
    assert outcome(flow(), lambda g, seed: g.custom(euler, eight, seed)[0])[0] == 6
    assert outcome(flow(), lambda g, seed: g.custom(euler, eight[5:], seed)[0]) == (3, 0)
    assert said().startswith("Unchanged, because 3 calls")


def test_a_sampler_that_is_not_linear_runs_unchanged(said):
    def clipping(model, x, sigmas, extra_args, **_):
        for sigma, following in itertools.pairwise(sigmas):
            denoised = model(x, sigma[None], **extra_args).clamp(-0.5, 0.5)
            x = torch.lerp(denoised, x, following / sigma)
        return x

    sampler, sigmas = comfy().samplers.KSAMPLER(clipping), flow().sigmas("simple", 8)
    assert outcome(flow(), lambda g, seed: g.custom(sampler, sigmas, seed)[0]) == (8, 0)
    assert said().startswith("Unchanged, because this sampler")


def test_another_packs_sampler_that_draws_from_torchs_own_generator():
    def noisy(model, x, sigmas, extra_args, **_):
        for sigma, following in itertools.pairwise(sigmas):
            x = torch.lerp(model(x, sigma[None], **extra_args), x, following / sigma)
            x = x + 0.1 * following * torch.randn_like(x)
        return x

    sampler, sigmas = comfy().samplers.KSAMPLER(noisy), flow().sigmas("simple", 12)
    calls, missed_by = outcome(flow(), lambda g, seed: g.custom(sampler, sigmas, seed)[0])
    assert (calls, missed_by < 0.1) == (KEPT, True)


def test_a_sampler_that_changes_its_calls_after_learning_gives_its_ordinary_image(said):
    repeats = [1]

    def changing(model, x, sigmas, extra_args, **_):
        for sigma, following in itertools.pairwise(sigmas):
            denoised = [model(x, sigma[None], **extra_args) for _ in range(repeats[0])][-1]
            x = torch.lerp(denoised, x, following / sigma)
        return x

    sampler, graph = comfy().samplers.KSAMPLER(changing), flow(batch=2)
    sigmas = graph.sigmas("simple", 8)
    sped_up(graph).custom(sampler, sigmas)
    repeats[0] = 2
    assert torch.equal(sped_up(graph).custom(sampler, sigmas)[0], graph.custom(sampler, sigmas)[0])
    assert "other calls" in said()


def test_a_prompt_for_a_tenth_of_the_run_acts_also_after_learning_without_it():
    graph = flow()
    learnt(graph)
    rest = ranged(prompt(1), 0, 0.1) + ranged(prompt(1), 0.2, 1)
    both = graph.but(positive=rest + ranged(prompt(4), 0.1, 0.2))
    calls, missed_by = outcome(both)
    assert calls == KEPT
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
    assert (calls, missed_by < 0.05) == (6, True)


def test_other_batches_shapes_shifts_loras_and_near_guidance_reuse_it():
    graph = trained("tuning-flow", cfg=2.0)
    learnt(graph)
    shifted = extra("model_advanced").ModelSamplingSD3().patch(graph.model, 1.25)[0]
    for changed in [
        graph.but(latent=torch.zeros(3, 1, 24, 40)),
        graph.but(model=shifted),
        lora(graph, 0.5).but(cfg=2.5),
    ]:
        with guided_calls() as calls:
            found = sped_up(changed).render(**EULER)
        assert len(calls) == KEPT
        assert error(found, changed.render(**EULER)) < 0.08


@pytest.mark.parametrize("cache", [other_packs.skipping_by_step_number, easycache])
@pytest.mark.parametrize("has_learnt", [False, True])
def test_under_a_step_cache_only_the_cache_acts(cache, has_learnt, said):
    graph = flow(batch=2)
    if has_learnt:
        sped_up(graph).render(**EULER)
    for both in (sped_up(cache(graph)), cache(sped_up(graph))):
        assert torch.equal(both.render(**EULER), cache(graph).render(**EULER))
        assert said() == "Unchanged, because a step cache acts on this model already."
    assert len(hosting.list_stored(hosting.Cache.locate())) == has_learnt


def test_with_calibrated_that_acts_and_of_two_nodes_the_later(caplog):
    graph = flow(batch=2)
    assert torch.equal(sped_up(graph).render(steps=3), graph.render(steps=3))
    assert "the calibrated sampler acts instead" in caplog.text
    twice = sped_up(sped_up(graph, calls=5), calls=7)
    assert [cost(twice, **EULER) for _ in range(2)] == [12 + 7, 7]
    assert "Another Speed Up further on acts" in caplog.text
    assert cost(graph, **EULER) == 12


def test_the_bar_moves_through_every_step_with_a_preview_and_ends_on_the_image():
    graph, steps = learnt(flow()), []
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


@pytest.mark.parametrize("cancelled_at", [5, 15], ids=["the render", "the try-out"])
def test_when_the_second_render_is_cancelled_the_first_still_counts(cancelled_at):
    graph, management = sped_up(flow()), comfy().model_management
    graph.render(**EULER, seed=1)

    def cancel(_):
        raise management.InterruptProcessingException

    hook = other_packs.failing(graph, cancelled_at, cancel)
    with pytest.raises(management.InterruptProcessingException):
        graph.render(**EULER, seed=2)
    hook.remove()
    assert [cost(graph, **EULER, seed=seed) for seed in (3, 4)] == [12 + KEPT, KEPT]


def test_running_out_of_memory_in_the_try_out_costs_no_image(said):
    graph = flow(batch=2)
    ordinary = graph.render(**EULER)
    hook = other_packs.failing(graph, 14, other_packs.out_of_memory)
    assert torch.equal(sped_up(graph).render(**EULER), ordinary)
    hook.remove()
    assert cost(sped_up(graph), **EULER) == KEPT
    assert "estimate" in said()


def test_a_model_whose_table_we_cannot_read_renders_unchanged(said):
    graph, sigmas = sd15(), torch.tensor([14.0, 9, 5, 2, 1, 0.3, 0])
    graph.model.model.model_sampling.sigmas[500] = 0.01
    euler = comfy().samplers.sampler_object("euler")
    assert outcome(graph, lambda g, seed: g.custom(euler, sigmas, seed)[0]) == (6, 0)
    assert "not monotonic" in said()


def test_nan_teaches_nothing_and_loses_nothing(said):
    graph = sped_up(flow())
    graph.render(**EULER, seed=1)
    hook = other_packs.failing(graph, 3, lambda output: output * torch.nan)
    graph.render(**EULER, seed=2)
    hook.remove()
    assert "NaN" in said()
    assert [cost(graph, **EULER, seed=seed) for seed in (3, 4)] == [12 + KEPT, KEPT]
