"""Speed Up among other packs' samplers and patches, in a real ComfyUI in this process."""

import gc
import itertools

import pytest
import torch

from support import other_packs
from support.families import flux, sd15, sd15_with_middle, wan
from support.graphs import comfy, cost, extra, guided_calls, prompt, random, trained
from support.patches import ListGuider, apg, context_windows, ranged, with_control
from support.speeding import EULER, KEPT, error, flow, outcome, sped_up, stated

# About as close as in a plain graph of these small models.
NEAR = 0.05


def guided():
    return trained("tuning-flow", cfg=2.0)


def with_sampler(function, steps=12, **options):
    sampler = comfy().samplers.KSAMPLER(function, options) if callable(function) else function
    return lambda graph, seed: graph.custom(sampler, graph.sigmas("simple", steps), seed)[0]


def euler(model, x, sigmas, extra_args, each_step=lambda model, x: x, **_):
    for sigma, following in itertools.pairwise(sigmas):
        denoised = model(x, sigma.expand(len(x)), **extra_args)
        x = each_step(model, torch.lerp(denoised, x, following / sigma))
    return x


def assert_near(graph, said, *render, most=KEPT, within=NEAR):
    calls, missed_by = outcome(graph, *render)
    assert calls <= most and 0 < missed_by < within
    assert missed_by / 3 < stated(said()) < 3 * missed_by or missed_by < 0.003


def assert_unchanged(graph, said, render, reason):
    assert outcome(graph, render)[1] == 0
    assert f"Unchanged, because {reason}" in said()


def test_what_a_sampler_hands_to_the_next_one_is_as_near_as_the_latent():
    def chained(model, x, sigmas, extra_args, state, **_):
        state["x"] = euler(model, state.get("x", x), sigmas, extra_args)
        return state["x"]

    def in_halves(graph):
        state, sigmas = {}, graph.sigmas("simple", 20)
        sampler = comfy().samplers.KSAMPLER(chained, {"state": state})
        graph.custom(sampler, sigmas[:11])
        return state["x"], graph.custom(sampler, sigmas[10:], None)[0]

    with guided_calls() as calls:
        found = in_halves(sped_up(flow()))
    assert len(calls) < 14
    assert max(map(error, found, in_halves(flow()))) < NEAR


def test_a_sampler_that_is_handed_sigmas_padded_with_zeros(said):
    def resuming(model, x, sigmas, extra_args, **_):
        return euler(model, random(1, *x.shape), sigmas[1:-1], extra_args)

    sigmas = torch.nn.functional.pad(flow().sigmas("simple", 12), (1, 1))
    sampler = comfy().samplers.KSAMPLER(resuming)
    assert_near(flow(), said, lambda graph, seed: graph.custom(sampler, sigmas, seed)[0])


@pytest.mark.parametrize("steps", [4, 10])
def test_the_denoised_output_of_a_first_half_is_near_too(steps):
    graph, sampler = guided(), comfy().samplers.sampler_object("euler")
    times = torch.linspace(1, 0.5, steps + 1)
    sigmas = 5 * times / (1 + 4 * times)
    with guided_calls() as calls:
        found = sped_up(graph).custom(sampler, sigmas)
    assert len(calls) < steps
    assert max(map(error, found, graph.custom(sampler, sigmas))) < 0.03


def test_callbacks_get_real_states():
    def states(graph):
        seen = []
        with torch.inference_mode():
            graph.guider().sample(
                random(5, *graph.latent.shape),
                graph.latent,
                comfy().samplers.sampler_object("euler"),
                graph.sigmas("simple", 12),
                callback=lambda step, denoised, x, total: seen.append(x.clone()),
            )
        return seen

    pairs = zip(states(sped_up(flow())), states(flow()), strict=True)
    assert max(error(*pair) for pair in pairs) < NEAR


def test_a_sampler_may_set_delete_and_test_things_on_the_model(said):
    def busy(model, x):
        assert isinstance(model, comfy().samplers.KSamplerX0Inpaint)
        model.scratch = x
        del model.scratch
        model.inner_model.cfg += 0.1
        return x

    assert_near(guided(), said, with_sampler(euler, each_step=busy))


def test_a_sampler_that_holds_a_tensor_of_the_latents_size(said):
    guide = 0.01 * random(1, *flow().latent.shape)
    assert_near(flow(), said, with_sampler(euler, each_step=lambda _, x: x + guide))


def with_faint_noise(generator):
    def noisy(_, x):
        return x + 0.03 * torch.randn(x.shape, generator=generator)

    def render(graph, seed):
        (generator or torch.default_generator).manual_seed(seed)
        return with_sampler(euler, each_step=noisy)(graph, seed)

    return render


GENERATORS = pytest.mark.parametrize(
    "generator", [None, torch.Generator()], ids=["torch's", "its own"]
)


@GENERATORS
def test_dry_runs_draw_from_no_generator_of_the_real_run(generator):
    calls, missed_by = outcome(flow(), with_faint_noise(generator))
    assert calls <= KEPT and 0 < missed_by < 0.01


@pytest.mark.xfail(strict=True, reason="It states 2% where the image is 0.4% off.")
@GENERATORS
def test_the_figure_is_true_for_a_sampler_that_adds_faint_noise(generator, said):
    assert_near(flow(), said, with_faint_noise(generator), within=0.1)


def resizing(model, x, sigmas, extra_args, **_):
    x = euler(model, x[..., ::2, ::2], sigmas[:5], extra_args)
    return euler(model, torch.nn.functional.interpolate(x, scale_factor=2), sigmas[4:], extra_args)


def past_the_model(model, x, sigmas, extra_args, **_):
    return euler(model.inner_model, x, sigmas, {"model_options": extra_args["model_options"]})


def clipping(model, x, sigmas, extra_args, **_):
    return euler(lambda *a, **k: model(*a, **k).clamp(-0.5, 0.5), x, sigmas, extra_args)


@pytest.mark.parametrize(
    ("sampler", "reason"),
    [
        (resizing, "this sampler changes the latent's size"),
        (past_the_model, "this sampler calls the network by a way of its own"),
        (clipping, "this sampler's steps are not sums"),
    ],
)
def test_a_sampler_that_cannot_be_followed_runs_unchanged_at_no_extra_cost(sampler, reason, said):
    with guided_calls() as calls:
        assert_unchanged(flow(), said, with_sampler(sampler), reason)
    assert len(calls) == 12 + 12
    assert cost(sped_up(flow()), **EULER) == KEPT


def test_a_sampler_that_changes_its_calls_in_the_real_run_gets_the_network_from_then_on(said):
    def changing(model, x, sigmas, extra_args, **_):
        is_real = extra_args["seed"] != 0
        sigmas = torch.cat([sigmas[:-1], sigmas[-2:-1] / 2, sigmas[-1:]]) if is_real else sigmas
        return euler(model, x, sigmas, extra_args)

    assert outcome(flow(), with_sampler(changing))[1] < NEAR
    assert "has no estimate, because this sampler made other calls" in said()


def test_a_wrapper_that_shifts_the_sigmas_is_read_anew_when_its_amount_changes(said):
    for factor in (1.0, 0.9):
        assert_near(flow(), said, with_sampler(other_packs.wrapped("euler", factor)))


def inpainted(graph, mask):
    return graph.but(latent=flow().render("euler", "simple", 4, seed=9), mask=mask)


def test_a_graph_that_loops_inside_each_call_is_unchanged_and_no_other_run_is(said):
    def looping(executor, x, sigma, *rest):
        x += 0.1 * sigma * (executor(x, sigma, *rest) - x)
        return executor(x, sigma, *rest)

    graph = inpainted(flow(), (torch.arange(32) > 15).float().expand(32, -1))
    looped = graph.patched(lambda model: model.add_wrapper("predict_noise", looping))
    before = sped_up(graph).render(**EULER)
    assert_unchanged(looped, said, lambda g, seed: g.render(**EULER, seed=seed), "this graph asks")
    assert torch.equal(sped_up(graph).render(**EULER), before)


def test_a_detailers_feathered_mask_under_differential_diffusion(said):
    rim = torch.linspace(0, 3, 16).clamp(max=1)
    across = torch.cat([rim, rim.flip(0)])
    graph = inpainted(guided(), across * across[:, None])
    graph = graph.but(
        model=extra("differential_diffusion").DifferentialDiffusion.execute(graph.model)[0]
    )
    settings = EULER | {"steps": 20, "denoise": 0.5}
    assert_near(graph, said, lambda g, seed: g.render(**settings, seed=seed), most=8)


@pytest.mark.parametrize("name", ["euler_cfg_pp", "dpmpp_2m_cfg_pp", "res_multistep_cfg_pp"])
def test_cfg_plus_plus(name, said):
    graph = trained(cfg=1.0)
    assert_near(graph, said, lambda g, seed: g.render(name, "normal", 20, seed), most=10)


def failing(value, reason):
    return pytest.param(value, marks=pytest.mark.xfail(strict=True, reason=reason))


@pytest.mark.parametrize(
    "steps",
    [
        failing(range(4, 8), "It lands 5.1% off, with a true figure."),
        [5],
        failing([6], "The jump falls on a forecast, whose guidance term is off."),
    ],
    ids=str,
)
def test_a_higher_cfg_on_some_steps_acts_as_it_does_without_us(steps, said):
    plain = ListGuider.of([2] * 12)(guided())
    raised = ListGuider.of([6 if step in steps else 2 for step in range(12)])(guided())
    effect, our_effect = (
        (change(raised).render(**EULER) - change(plain).render(**EULER)).flatten()
        for change in (lambda graph: graph, sped_up)
    )
    assert 0.5 < our_effect @ effect / (effect @ effect) < 2
    assert_near(raised, said)


def test_a_negative_prompt_that_joins_mid_run_costs_one_call_at_most(said):
    graph = ListGuider.of([1] * 5 + [2] * 4 + [1] * 3)(guided())
    assert_near(graph, said, most=KEPT + 1)


@pytest.mark.parametrize("others", [[], prompt(4)], ids=["alone", "beside another"])
def test_a_prompt_that_ends_at_80_percent(others, said):
    graph = flow().but(positive=ranged(prompt(1), 0, 0.8) + others)
    ordinary = graph.render(**EULER)
    with guided_calls() as calls:
        found = sped_up(graph).render(**EULER)
    assert len(calls) <= KEPT + 1 and "Unchanged" not in said()
    assert (found - ordinary).square().mean().sqrt() < NEAR


def test_prompts_that_alternate_at_every_step_give_the_ordinary_image(said):
    turns = (ranged(prompt(1 + 3 * (n % 2)), (n - 0.5) / 12, (n + 0.5) / 12) for n in range(12))
    graph = flow().but(positive=list(itertools.chain(*turns)))
    assert_unchanged(
        graph, said, lambda g, seed: g.render(**EULER, seed=seed), "its prompts change"
    )


def test_a_controlnet_that_acts_on_one_forecast_step_is_not_lost():
    graph = sd15()
    with guided_calls() as calls:
        sped_up(graph, calls=8).render(**EULER)
    sigmas, real = graph.sigmas("simple", 12).tolist(), {call.sigma for call in calls}
    step = next(step for step in range(3, 12) if sigmas[step] not in real)
    controlled = with_control(graph, 50.0, start=(step - 0.5) / 12, end=(step + 0.5) / 12)
    effect = error(graph.render(**EULER, seed=3), controlled.render(**EULER, seed=3))
    assert outcome(controlled, calls=8)[1] < 0.3 * effect


def pinning(graph):
    def pin(call):
        pinned = call["denoised"].clone()
        pinned[..., :10] = 0.5
        return pinned if call["sigma"][0] > 0.7 else call["denoised"]

    return graph.patched(lambda model: model.set_model_sampler_post_cfg_function(pin))


HARD = {
    "APG with momentum": lambda: apg(guided(), 0.5),
    "APG against its momentum": lambda: apg(guided(), -0.5),
    "a pinned region": lambda: pinning(guided()),
    "moving context windows": lambda: context_windows(wan()),
}


OVERSTATED = {"APG with momentum": "It states 3% where the image is 0.7% off."}


@pytest.mark.parametrize(
    "name", [failing(name, OVERSTATED[name]) if name in OVERSTATED else name for name in HARD]
)
def test_under_a_patch_with_a_mind_of_its_own_the_stated_figure_is_true(name, said):
    # A speed adds calls where guidance is not linear.
    assert_near(HARD[name](), said, most=KEPT + 2, within=0.25)


EXTRA_PASSES = {
    "PAG": lambda: (g := sd15_with_middle()).but(
        model=extra("pag").PerturbedAttentionGuidance.execute(g.model, 3.0)[0]
    ),
    "skip-layer guidance": lambda: (g := flux()).but(
        model=extra("slg").SkipLayerGuidanceDiT.execute(g.model, 3.0, 0.2, 0.9, "0", "")[0]
    ),
}


@pytest.mark.parametrize("name", EXTRA_PASSES)
def test_the_extra_passes_of_guidance_are_saved_too(name):
    graph = EXTRA_PASSES[name]()
    with guided_calls() as usual:
        ordinary = graph.render(**EULER)
    with guided_calls() as calls:
        found = sped_up(graph, calls=6).render(**EULER)
    passes, usual_passes = (sum(call.passes for call in each) for each in (calls, usual))
    assert usual_passes > 12 * usual[0].passes or usual[0].passes == 3
    assert passes < 0.65 * usual_passes
    bare = graph.patched(lambda model: model.model_options.pop("sampler_post_cfg_function"))
    assert error(found, ordinary) < 0.3 * error(bare.render(**EULER), ordinary)


def test_running_out_of_memory_in_a_dry_run_is_the_hosts_error_and_is_forgotten():
    failures = iter([other_packs.out_of_memory])
    render = with_sampler(euler, each_step=lambda _, x: next(failures, lambda x: x)(x))
    with pytest.raises(torch.cuda.OutOfMemoryError):
        render(sped_up(flow()), 3)
    assert outcome(flow(), render)[0] == KEPT


def test_where_added_noise_changes_the_image_the_line_warns(said):
    eta_2 = extra("custom_sampler").SamplerDPMPP_2M_SDE.execute("midpoint", 2.0, 0.5, "cpu")[0]
    ancestral = comfy().samplers.sampler_object("euler_ancestral")
    for sampler, calls in itertools.product((eta_2, ancestral), (0, 5)):
        missed_by = outcome(trained(cfg=7.0), with_sampler(sampler, 20), calls=calls)[1]
        assert missed_by < 0.12 or "differ" in said()
        assert missed_by / 3 < stated(said()) < 3 * missed_by
    assert "differ" in said()


@pytest.mark.parametrize("steps", [8, 20])
def test_two_experts_make_about_as_many_calls_as_one(steps):
    graph, sampler = sped_up(flow()), comfy().samplers.sampler_object("euler")
    times = torch.linspace(1, 0, steps + 1)
    sigmas = 5 * times / (1 + 4 * times)
    with guided_calls() as whole:
        graph.custom(sampler, sigmas)
    with guided_calls() as halves:
        middle = graph.custom(sampler, sigmas[: steps // 2 + 1])[0]
        graph.but(latent=middle).custom(sampler, sigmas[steps // 2 :], None)
    assert len(halves) <= len(whole) + 1


@pytest.mark.parametrize(("cfg", "most"), [(3.0, 13), (1.0, 7)])
@pytest.mark.parametrize("sampler", ["euler", "euler_ancestral"])
def test_few_more_latents_are_held(sampler, cfg, most):
    graph = sd15().but(latent=torch.zeros(1, 4, 6, 10), cfg=cfg)

    def most_held(graph):
        held = []

        def count(*_):
            tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
            latents = (each for each in tensors if each.shape == graph.latent.shape)
            held.append(len({each.untyped_storage().data_ptr() for each in latents}))

        hook = other_packs.failing(graph, 7, lambda output: count() or output)
        graph.render(**EULER | {"sampler": sampler, "steps": 10})
        hook.remove()
        return max(held)

    assert most_held(sped_up(graph, calls=9)) - most_held(graph) <= most
