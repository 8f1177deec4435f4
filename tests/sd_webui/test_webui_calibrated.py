"""What Calibrated costs, and what the host sees of its runs."""

import itertools
import re
import sys

import pytest
import torch

from support.mixture import distance
from support.webui.stand_in import HOSTS, Job, SamplerData, picture
from support.webui.stand_in_models import ControlNet, T2IAdapter
from support.webui.stand_in_sampling import Sampler

STEPS = Job.steps
FREE = "Optimized Robust"
KEEP_HALF = (picture() > 0).float()


def runs_of(calls):
    starts = [n for n in range(1, len(calls)) if calls[n].sigma > calls[n - 1].sigma]
    return [calls[a:b] for a, b in itertools.pairwise([0, *starts, len(calls)])]


def count(webui, **job):
    webui.generate(**job)
    return len(webui.calls)


def one_gaussian(webui, kind="eps", name="model"):
    """On which a fit to two noises holds for all."""
    model = webui.checkpoint(kind, name, content=name.encode())
    model.mixture.means[:] = model.mixture.means[0].clone()
    return model


def long_run(webui, first, **job):
    sigmas = torch.linspace(1, 0, 61) ** (1 if webui.shared.sd_model.flow else 6) * first
    override = {"sampler_noise_scheduler_override": lambda steps: sigmas}
    return webui.generate(sampler="Optimized UniPC", steps=60, **job | override | {"denoise": 1})


@pytest.mark.parametrize("name", HOSTS)
def test_the_first_image_costs_65_calls_and_equals_the_next_after_a_restart(new_webui, name):
    webui = new_webui(name)
    webui.shared.sd_model = one_gaussian(webui)
    image = webui.generate(steps=5)
    assert 20 < len(webui.calls) <= 65
    assert "Calibrated for 5 steps" in webui.notes
    assert {call.inference_mode for call in webui.calls} == {name in ("forge", "neo")}
    assert webui.steps_shown == list(range(5))
    webui = new_webui(name)
    webui.shared.sd_model = one_gaussian(webui)
    assert torch.equal(webui.generate(steps=5), image)
    assert len(webui.calls) == 5
    assert not webui.notes


def test_near_guidance_is_free_one_more_step_is_cheap_and_20_steps_cost_nothing(new_webui):
    webui = new_webui("forge")
    webui.generate(steps=5, cfg=7)
    assert count(webui, steps=5, cfg=7.3) == 5
    assert count(webui, steps=20, cfg=7) == 20
    assert "above 12 steps" in webui.notes
    assert 6 < count(new_webui("forge"), steps=6, cfg=7) <= 30


def test_every_run_has_the_users_batch_and_each_row_its_own_prompt(a1111):
    assert count(a1111, steps=5, prompts=[[0.125], [0.25], [0.5]]) <= 35
    assert all(call.prompts == [0.125, 0.25, 0.5] for call in a1111.calls)


def test_the_trials_have_other_noises_than_the_image(forge):
    forge.generate()
    starts = [run[0].x / run[0].x.norm() for run in runs_of(forge.calls)]
    assert distance(starts[0], starts[1]) > 0.1
    assert all(distance(start, starts[-1]) > 0.1 for start in starts[:-1])


@pytest.mark.parametrize(
    ("kind", "start"), [("eps", "image"), ("ztsnr", "noise"), ("flow", "noise"), ("flow", "image")]
)
def test_it_is_closer_to_a_long_run_than_the_free_pair(forge, kind, start):
    forge.shared.sd_model = one_gaussian(forge, kind)
    job = {"prompts": [[0.25]] * 4, "image": 3 * picture(4) if start == "image" else None}
    pair = forge.generate(sampler=FREE, scheduler="Optimized", denoise=0.8, **job)
    exact = long_run(forge, forge.sigmas[0], **job)
    assert distance(forge.generate(denoise=0.8, **job), exact) < 0.8 * distance(pair, exact)


@pytest.mark.parametrize("name", ["a1111", "forge"])
def test_inpainting_is_calibrated_under_its_mask_and_keeps_what_is_covered(new_webui, name):
    webui = new_webui(name)
    webui.shared.sd_model = one_gaussian(webui)
    job = {"prompts": [[0.25]] * 4, "image": picture(4), "mask": KEEP_HALF, "denoise": 0.8}
    pair = webui.generate(sampler=FREE, scheduler="Optimized", **job)
    exact = long_run(webui, webui.sigmas[0], **job)
    image = webui.generate(**job)
    noisy_covered_part = [call.x for call in webui.calls[-STEPS:]]
    assert torch.equal(image * KEEP_HALF, picture(4) * KEEP_HALF)
    assert distance(image, exact) < 0.8 * distance(pair, exact)
    assert count(webui, **job) == STEPS
    assert all(map(torch.equal, noisy_covered_part, [call.x for call in webui.calls]))


def test_the_status_gives_the_cause_the_calls_and_the_time_and_no_trial_is_previewed(forge):
    forge.generate(cfg=3)
    forge.generate(cfg=7)
    trials, run = forge.calls[:-STEPS], forge.calls[-STEPS:]
    pattern = rf"Calibrating: (\d+) of {len(trials)} calls.*cfg changed from 3 to 7"
    assert [int(re.match(pattern, call.text)[1]) for call in trials] == list(range(len(trials)))
    assert re.search(r"\d+ s left", trials[3].text)
    assert all(call.preview is None for call in (*trials, run[0]))
    assert [(call.step, call.shown_step, call.text) for call in run] == [
        (0, 0, None),
        (1, 0, None),
        (2, 1, None),
    ]


def test_a_prompt_is_edited_at_its_step_and_in_a_long_run_at_that_steps_sigma(webui):
    job = {"steps": 5, "prompts": [[0.125, 0.125, 0.5]]}
    webui.generate(sampler=FREE, **job)
    switch = webui.sigmas[2]
    webui.generate(**job)
    for run in runs_of(webui.calls):
        edited = [n >= 2 if len(run) == 5 else c.sigma <= switch for n, c in enumerate(run)]
        assert [call.prompts for call in run] == [[0.5 if e else 0.125] for e in edited]
        assert [call.shown_step for call in run] == [max(call.step - 1, 0) for call in run]


@pytest.mark.parametrize("image", [None, picture()])
def test_neo_is_told_the_sigmas_of_each_run_after_those_that_img2img_leaves_out(neo, image):
    neo.generate(sampler="Optimized UniPC", image=image)
    hosts = neo.calls[0].announced
    neo.generate(image=image)
    for run in runs_of(neo.calls):
        expected = [*hosts[: -STEPS - 1], *(call.sigma for call in run), 0]
        assert all(call.announced == expected for call in run)
    assert neo.options["transformer_options"]["sampling_sigmas"].tolist() == hosts


@pytest.mark.parametrize("sigmas", [(1e9, 12.0), (2.5, 1.9)])
def test_a_controlnet_with_a_short_range_acts_in_every_run(forge, sigmas):
    forge.patcher.controlnet_linked_list = ControlNet(sigmas=sigmas)
    assert count(forge, steps=5) > 5
    for run in runs_of(forge.calls):
        assert any(sigmas[1] <= call.sigma <= sigmas[0] for call in run)


class Script:
    strength = 0.0


SEEN = []


def test_every_run_finds_the_patches_as_the_host_built_them(forge):
    def build():
        Script.strength, calls, history, layer = 1.0, 0, [], torch.nn.Identity()
        layer.count = 0

        def patch(found):
            nonlocal calls
            SEEN.append((calls, len(history), layer.count, 1 - Script.strength))
            calls, layer.count = calls + 1, layer.count + 1
            history.append(found["denoised"])
            Script.strength -= 1
            return found["denoised"] * (1 + 0.01 * calls)

        forge.options["sampler_post_cfg_function"] = [patch]

    SEEN.clear()
    build()
    image = forge.generate()
    runs = runs_of(forge.calls)
    assert len(runs) > 3
    assert [(n,) * 4 for run in runs for n in range(len(run))] == SEEN
    build()
    assert torch.equal(forge.generate(), image)
    assert len(forge.calls) == STEPS


def test_a_step_cache_gets_the_free_pair_and_costs_two_calls_to_find(neo, cache_folder):
    def build():
        answers = []

        def forecast(predict):
            answers.append(answers[-1] if len(answers) % 2 else predict())
            return answers[-1]

        neo.options["model_function_wrapper"] = forecast

    images = []
    for sampler, most_calls in [(FREE, 6), ("Calibrated", 8), ("Calibrated", 8)]:
        build()
        images.append(neo.generate(sampler=sampler, steps=6))
        assert len(neo.calls) <= most_calls
    assert "answers some model calls from earlier ones" in neo.notes
    assert torch.equal(images[1], images[2]) and distance(images[1], images[0]) < 1e-3
    assert not list(cache_folder.glob("calibration-*"))


def test_nan_gets_a_message_and_the_free_pair(forge, cache_folder):
    def patch(found):
        return found["denoised"] * (torch.nan if found["sigma"] < 0.04 else 1)

    forge.options["sampler_post_cfg_function"] = [patch]
    assert forge.generate().isfinite().all()
    assert "NaN" in forge.notes
    assert not list(cache_folder.glob("calibration-*"))


@pytest.mark.parametrize(
    ("name", "control", "splits"),
    [
        ("forge", None, True),
        ("reforge", None, True),
        ("neo", ControlNet(), True),
        ("forge", T2IAdapter(), False),
        ("a1111", None, False),
    ],
)
def test_a_negative_pass_is_left_out_only_where_the_host_can(new_webui, name, control, splits):
    webui, seen = new_webui(name), []
    guidance, stretch = (
        sys.modules[f"optimized_sigmas_extension.sd_webui.{part}"]
        for part in ("calibrated.guidance", "describing.stretch")
    )

    def sampler(model, x, sigmas, extra_args, **_):
        given = {"x": x, "sigmas": sigmas, "extra_args": extra_args, "checkpoint_files": ()}
        seen.append(guidance.can_split(stretch.Stretch(denoiser=model, **given)))
        if seen[-1]:
            split, sigma = guidance.SplitDenoiser(model).split, sigmas[:1]
            guided, added = split(x, sigma, True, **extra_args)
            positive, nothing = split(x, sigma, False, **extra_args)
            assert torch.equal(guided, model(x, sigma, **extra_args))
            assert [call.passes for call in webui.calls[-3:]] == [2, 1, 2]
            assert nothing is None and added.any() and torch.allclose(positive + added, guided)
        return x

    if control:
        webui.patcher.controlnet_linked_list = control
    entry = SamplerData("Probe", lambda model: Sampler(webui, sampler, model), [], {})
    webui.sd_samplers.all_samplers_map["Probe"] = entry
    webui.generate(sampler="Probe", scheduler="Karras", enable_hr=True)
    assert seen == [splits] * 2


def test_interrupt_returns_no_trial_image_and_keeps_the_finished_run(webui, cache_folder):
    webui.interrupt_after = 27
    image = webui.generate(steps=5)
    assert len(webui.calls) == 27
    assert not list(cache_folder.glob("calibration-*"))
    assert torch.equal(image, webui.shared.sd_model.mixture.start(1, webui.sigmas[0]))
    assert webui.shared.state.textinfo is None
    assert webui.infotext["Calibration"] == "none"
    webui.interrupt_after = None
    assert 5 < count(webui, steps=5) <= 45


def test_at_cfg_1_forge_passes_no_negative_prompt_and_none_can_be_skipped(forge):
    forge.opts.s_min_uncond = 1.0
    assert count(forge, cfg=1) > STEPS


def test_sigma_max_sets_the_start(forge):
    forge.opts.sigma_max = 5.0
    assert count(forge) > STEPS
    assert max(forge.sigmas) == 5


@pytest.mark.parametrize(
    ("job", "opts", "reason"),
    [
        ({"steps": 41}, {}, "above 40 steps"),
        ({}, {"sigma_min": 0.2}, "sigma min is overridden"),
        ({"scheduler": "Karras"}, {"sigma_min": 0.2}, "sigma min is overridden"),
        ({}, {"s_min_uncond": 1.0}, "Negative Guidance minimum sigma"),
        ({"scheduler": "Karras"}, {"skip_early_cond": 0.2}, "ignored during early sampling"),
    ],
)
def test_where_it_cannot_calibrate_it_says_why_and_runs_the_free_pair(forge, job, opts, reason):
    vars(forge.opts).update(opts)
    scheduler = job.get("scheduler", "Optimized") if "sigma_min" in opts else "Automatic"
    pair = forge.generate(sampler=FREE, **job | {"scheduler": scheduler})
    assert distance(forge.generate(**job), pair) < 1e-3
    assert len(forge.calls) == forge.p.steps
    assert reason in forge.notes
    assert forge.infotext["Calibration"] == "none"


def test_each_side_of_a_refiner_is_calibrated_and_they_meet_where_the_host_switches(webui):
    base = webui.shared.sd_model = one_gaussian(webui)
    refiner = one_gaussian(webui, name="refiner")
    job = {
        "steps": 8,
        "refiner": refiner,
        "refiner_switch_at": 1.5 if webui.name == "neo" else 0.55,
    }
    webui.generate(sampler="Optimized UniPC", **job)
    models, sigmas = [call.checkpoint for call in webui.calls], webui.sigmas
    switch = models.index(refiner)
    image = webui.generate(**job)
    assert [key for key, _ in itertools.groupby(c.checkpoint for c in webui.calls)] == [
        base,
        refiner,
    ]
    assert len(webui.infotext["Calibration"].split()) == 2
    assert torch.equal(webui.generate(**job), image)
    assert [call.checkpoint for call in webui.calls] == models
    assert [call.prompts for call in webui.calls] == [[0.25]] * switch + [[0.5]] * (8 - switch)
    assert webui.sigmas[switch] == sigmas[switch]
    assert webui.steps_shown == list(range(8))


def test_a_long_run_is_not_calibrated_for_its_refiners_few_steps(forge):
    refiner = forge.checkpoint(name="refiner")
    assert count(forge, steps=20, refiner=refiner, refiner_switch_at=0.8) == 20
    assert [call.checkpoint for call in forge.calls].index(refiner) == 16


def test_a_refiner_for_the_hires_pass_leaves_the_first_pass_whole(forge):
    refiner = forge.checkpoint(name="refiner", content=b"other")
    forge.generate(steps=6, enable_hr=True, refiner=refiner)
    assert len(forge.infotext["Calibration"].split()) == 1
    assert len(forge.infotext["Hires calibration"].split()) == 2
