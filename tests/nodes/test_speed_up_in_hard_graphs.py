"""Graphs that break what a plan assumes. Each lands near with a true figure, or says why not."""

import gc

import pytest
import torch

from benchmarks.models.zoo import RECIPES
from benchmarks.speed_up.patches import PATCHES
from optimized_sigmas.sigmas.speeding import planning
from support import guidance, other_packs
from support.families import sd15
from support.graphs import comfy, guided_calls, prompt, trained
from support.patches import ListGuider, with_control
from support.speeding import error, outcome, sped_up, stated

# A plain graph lands 1 to 2% off, and this is three times that.
NEAR = 0.06


def eps(cfg=4.0):
    return trained("tuning-eps", cfg=cfg)


def flow(cfg=3.0):
    return trained("cifar-latent-flow", cfg=cfg)


def by(sampler="euler", scheduler="simple", steps=20, **more):
    return lambda graph, seed: graph.render(sampler, scheduler, steps, seed, **more)


def by_function(function, steps=20):
    sampler = comfy().samplers.KSAMPLER(function)
    return lambda graph, seed: graph.custom(sampler, graph.sigmas("simple", steps), seed)[0]


def patched(name, graph):
    return graph.but(model=PATCHES[name](graph.model))


def rising_midway(graph, seed):
    sigmas, euler = graph.sigmas("karras", 20), comfy().samplers.sampler_object("euler")
    return graph.custom(euler, torch.cat([sigmas[:14], sigmas[8:]]), seed)[0]


def is_true(line, missed_by):
    return missed_by / 3 < stated(line) < 3 * missed_by


NEAR_CASES = {
    "multistep CFG++": lambda: (eps(2.0), by("dpmpp_2m_cfg_pp", "normal")),
    "RES with CFG++": lambda: (eps(2.0), by("res_multistep_cfg_pp", "normal")),
    "a flow class of a pack's own": lambda: (guidance.with_own_flow_class(flow()), by(steps=28)),
    "sigmas that rise midway": lambda: (eps(), rising_midway),
    "another prompt from 11%": lambda: (guidance.giving_way(flow(), prompt(4), 0.11), by()),
    "another prompt from 31%": lambda: (guidance.giving_way(flow(), prompt(4), 0.31), by()),
    "a LoRA that fades": lambda: (guidance.fading_in_five(eps()), by()),
    "guidance scaled by peaks": lambda: (guidance.scaled_by_peaks(eps(12.0)), by()),
    "guidance scaled by range": lambda: (guidance.scaled_by_range(eps(7.0)), by()),
    "APG": lambda: (patched("APG, momentum 0.5", eps()), by()),
    "cfg 6 on three steps": lambda: (ListGuider.of([2] * 5 + [6] * 3 + [2] * 12)(eps()), by()),
    "zeros at first": lambda: (guidance.with_guider(flow(), guidance.starting_with_zeros), by()),
    "heun": lambda: (eps(), by("heun")),
}


@pytest.mark.parametrize("name", NEAR_CASES)
def test_it_is_sped_up_lands_near_and_states_a_true_figure(name, said):
    calls, missed_by = outcome(*NEAR_CASES[name]())
    assert calls <= 14 and 0 < missed_by < NEAR
    assert is_true(said(), missed_by)


UNDERSTATED = pytest.mark.xfail(strict=True, reason="It states 2% where the image is 6.1% off.")


@pytest.mark.parametrize("model", [eps, pytest.param(flow, marks=UNDERSTATED)])
def test_the_figure_is_true_if_a_guider_drops_the_negative(model, said):
    calls, missed_by = outcome(guidance.with_guider(model(), guidance.dropping_the_negative), by())
    assert calls <= 10 and is_true(said(), missed_by)


def test_cfg_zero_star_at_fast_makes_more_calls_and_lands_near(said):
    graph = patched("CFGZeroStar", trained("tuning-flow", 2, cfg=4.0))
    calls, missed_by = outcome(graph, lambda g, _: by()(g, 5002), speed="fast")
    assert 6 < calls < 20 and missed_by < NEAR
    assert is_true(said(), missed_by) and "It added" in said()


def test_a_prompt_that_is_asked_for_again_with_a_flag_saves_its_passes_too(said):
    graph = guidance.answering_to_flags(flow())
    graph = guidance.with_guider(graph, guidance.asking_again_with_flags)
    with guided_calls() as calls:
        found = by()(sped_up(graph), 3)
    assert sum(call.passes for call in calls) <= 40
    missed_by = error(found, by()(graph, 3))
    assert missed_by < NEAR and is_true(said(), missed_by)


def test_a_sharp_guided_image_at_seven_calls_is_closer_than_seven_steps():
    graph, render = trained("fashion-v", cfg=5.0), by("dpmpp_2m", "normal")
    fewer_steps = error(by("dpmpp_2m", "normal", 7)(graph, 3), render(graph, 3))
    assert outcome(graph, render, calls=7)[1] < fewer_steps


def test_the_figure_is_true_in_img2img(said):
    words = RECIPES["scenes-transformer"].context(torch.tensor([1]))
    graph = trained("scenes-transformer", cfg=4.0)
    graph = graph.but(positive=[[words, {}]], negative=[[0 * words, {}]])
    graph = graph.but(latent=by(steps=8)(graph, 9))
    missed_by = outcome(graph, by("uni_pc", denoise=0.6), speed="gentle")[1]
    assert is_true(said(), missed_by)


UNCHANGED_CASES = {
    "weighs the negative prompt": lambda: (eps(2.0), by("dpmpp_2s_ancestral_cfg_pp", "normal")),
    "so high a cfg": lambda: (eps(8.0), by("dpmpp_2m_cfg_pp", "normal")),
    "for clean images": lambda: (
        guidance.giving_velocities(flow()),
        by_function(guidance.adding_velocities),
    ),
    "options of its own": lambda: (flow(), by_function(guidance.with_own_options)),
    "not those of its dry run": lambda: (flow(), by_function(guidance.straying)),
}


@pytest.mark.parametrize("reason", UNCHANGED_CASES)
def test_what_cannot_be_forecast_gives_the_ordinary_image_and_the_reason(reason, said):
    assert outcome(*UNCHANGED_CASES[reason]())[1] == 0
    assert "Unchanged, because" in said() and reason in said()


@pytest.mark.parametrize("after", [0, 3])
def test_nan_is_a_warning_that_names_it(after, said, caplog):
    hook = other_packs.failing(graph := flow(), after, lambda output: output * torch.nan)
    by()(sped_up(graph), 3)
    hook.remove()
    assert "the model returned NaN" in said() and "% off" not in said()
    assert caplog.records[-1].levelname == "WARNING"


def test_cancel_is_heard_while_planning(monkeypatch):
    """The flag is raised as the search begins, and must be heard before one run is simulated."""
    management, searched = comfy().model_management, []

    def cancelled(problem, *_):
        management.interrupt_current_processing()
        searched.append(planning.simulator_of(problem).errors([(0, 1)]))

    monkeypatch.setattr(planning, "first_calls", cancelled)
    with pytest.raises(management.InterruptProcessingException):
        by("euler_ancestral", steps=7)(sped_up(flow()), 3)
    assert not searched


def test_no_more_latents_are_held_where_a_controlnet_ends():
    def most_held(end):
        graph, held = with_control(sd15().but(latent=torch.zeros(1, 4, 6, 10)), end=end), []

        def count(output):
            tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
            latents = (each for each in tensors if each.shape == graph.latent.shape)
            held.append(len({each.untyped_storage().data_ptr() for each in latents}))
            return output

        hook = other_packs.failing(graph, 6, count)
        by(steps=10)(sped_up(graph, calls=9), 3)
        hook.remove()
        return max(held)

    assert most_held(0.65) <= most_held(1.0)


# These choose their own steps.
STOCK = sorted({*comfy().samplers.SAMPLER_NAMES} - {"calibrated", "dpm_adaptive"})


@pytest.mark.parametrize("model", [eps, flow])
@pytest.mark.parametrize("name", STOCK)
def test_every_stock_sampler_states_its_distance(model, name, said):
    graph, render = model(1.5 if "cfg_pp" in name else 3.0), by(name, steps=10)
    ordinary, found = render(graph, 3), render(sped_up(graph), 3)
    if not ordinary.isfinite().all():  # it is not made for a flow model
        assert "NaN" in said() or "Unchanged, because" in said()
    elif torch.equal(found, ordinary):
        assert "Unchanged, because" in said()
    else:
        assert is_true(said(), error(found, ordinary))


def test_one_limit_makes_few_calls_on_a_smooth_model_and_more_on_a_sharp_one(said):
    smooth = outcome(trained("cifar-latent-flow", cfg=1.0), by(), max_error=0.05)
    sharp = outcome(trained("cartoons-eps", cfg=7.0), by(scheduler="normal"), max_error=0.05)
    assert smooth[0] <= 10 < sharp[0] < 20
    assert max(smooth[1], sharp[1]) < 0.05
