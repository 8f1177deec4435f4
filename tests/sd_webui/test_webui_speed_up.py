"""The Speed Up section: what it changes, and all that it must leave as it is."""

import itertools
import sys
from types import SimpleNamespace

import pytest
import torch

from support.webui.stand_in import Job, Script, module, picture
from support.webui.stand_in_models import ControlNet

OFF, ON, LEARN = ({"speed_up": (speed, 0)} for speed in ("off", "balanced", "learn"))
EULER = {"sampler": "Euler", "steps": 20}
KEEP_HALF = (picture() > 0).float()


@pytest.fixture(autouse=True)
def smooth_model(request):
    """Its four means lie close together, so that no seed starts on the border between two."""
    for name in {"forge", "a1111", "neo", "webui"} & {*request.fixturenames}:
        request.getfixturevalue(name).shared.sd_model.mixture.means *= 0.4


def off_by(image, ordinary):
    return float((image - ordinary).norm() / ordinary.norm())


def real_steps(webui):
    return [call.step for call in webui.calls if call.passes]


def line(webui):
    return webui.api_keys["Speed Up result"]


def test_the_first_image_takes_half_the_calls_says_so_and_stores_nothing(webui, cache_folder):
    ordinary, members = webui.generate(**EULER), dict(vars(webui.passes))
    assert 0 < off_by(webui.generate(**EULER | ON), ordinary) < 0.02
    assert len(real_steps(webui)) <= 10 and webui.steps_shown == list(range(20))
    assert line(webui).startswith(f"{len(real_steps(webui))} of 20 calls, ")
    assert "% off" in line(webui) and webui.notes == f"Optimized Sigmas: Speed Up: {line(webui)}"
    assert vars(webui.passes) == members and not list(cache_folder.rglob("*.*"))


def test_learn_gives_the_ordinary_image_and_later_ones_use_what_it_taught(forge):
    job = EULER | {"speed_up": ("fast", 5)}
    ordinary, unlearnt = forge.generate(**EULER), forge.generate(**job)
    taught = forge.generate(seed=2, **EULER | LEARN)
    assert line(forge).startswith("20 of 20 calls. Learnt") and len(real_steps(forge)) == 20
    assert torch.equal(taught, forge.generate(seed=2, **EULER))
    learnt = forge.generate(**job)
    # Eight values teach next to nothing, and so may do next to no harm.
    assert 0 < off_by(learnt, unlearnt) < 0.05 * off_by(unlearnt, ordinary)
    assert "what was learnt" in line(forge)


JOBS = [
    *(("forge", {"sampler": name}) for name in ("Heun", "DDIM", "DPM fast", "Optimized UniPC")),
    ("forge", {"sampler": "Euler a", "enable_hr": True}),
    ("forge", {"sampler": "DPM++ 2M SDE"}),
    ("forge", {"sampler": "DDIM CFG++", "cfg": 0.8}),
    ("forge", {"image": picture(), "mask": KEEP_HALF}),
    ("forge", {"cfg": 1}),
    ("neo", {"sampler": "Euler CFG++", "cfg": 0.8}),
    ("a1111", {"sampler": "DDIM", "prompts": [[0.25] * 9 + [0.5]]}),
    ("a1111", {"sampler": "Euler a", "prompts": [[0.25], [-1.0]], "joined": [[0.5]]}),
]


@pytest.mark.parametrize(("host", "job"), JOBS, ids=str)
def test_each_kind_of_job_is_near_and_is_exact_while_it_learns(new_webui, host, job):
    webui = new_webui(host)
    webui.shared.sd_model.mixture.means *= 0.4

    def render(speed):
        image = webui.generate(**EULER | job | speed)
        return image, torch.cat([webui.p.rng.next().flatten(), torch.randn(1)])

    (ordinary, next_noises), calls = render(OFF), len(webui.calls)
    image, noises = render(ON)
    assert len(real_steps(webui)) <= 0.6 * calls and len(webui.calls) == calls
    assert off_by(image, ordinary) < 0.1 and torch.equal(noises, next_noises)
    if "mask" in job:
        assert torch.equal(image * KEEP_HALF, ordinary * KEEP_HALF)
    assert torch.equal(render(LEARN)[0], ordinary) and "Learnt" in line(webui)


@pytest.mark.parametrize("job", [{}, {"prompts": [[0.25], [-1.0]], "joined": [[0.5]]}], ids=str)
def test_a1111_gives_one_image_whether_or_not_it_batches_the_prompts(a1111, job):
    job = EULER | ON | job | {"sampler": "Euler a"}
    together, steps, said = a1111.generate(**job), real_steps(a1111), line(a1111)
    a1111.opts.batch_cond_uncond = False
    assert off_by(a1111.generate(**job), together) < 1e-4 and real_steps(a1111) == steps
    assert line(a1111) == said


def test_the_figure_is_true_under_the_fresh_noise_that_forge_draws_over_a_kept_area(forge):
    job, stated, real = EULER | {"image": picture(), "mask": KEEP_HALF, "denoise": 0.9}, [], []
    for seed in range(5):
        ordinary = forge.generate(seed=seed, **job)
        real.append(off_by(forge.generate(seed=seed, **job | ON), ordinary))
        stated.append(forge.api_keys["Speed Up report"]["passes"][0]["error"])
    assert sum(real) / 3 < sum(stated) < 3 * sum(real)


def test_a_negative_prompt_that_is_left_out_on_some_steps_stays_left_out(webui):
    job = EULER | {"cfg": 5, "prompts": [[1.0]]}
    guided = webui.generate(**job)
    webui.opts.s_min_uncond = 3.0
    ordinary = webui.generate(**job)
    assert off_by(webui.generate(**job | ON), ordinary) < 0.1 * off_by(guided, ordinary)
    assert line(webui).startswith(f"{len(real_steps(webui))} of 20 calls")


def test_a_hires_pass_and_a_detailer_make_fewer_calls_than_the_first_pass(forge):
    keys = {}
    detail = Job(mask=KEEP_HALF, denoise=0.4, extra_generation_params=keys, **EULER | ON)
    forge.generate(enable_hr=True, detail=detail, extra_generation_params=keys, **EULER | ON)
    passes = forge.calls[:20], forge.calls[20:40], forge.calls[40:]
    first, hires, detailer = (sum(call.passes > 0 for call in calls) for calls in passes)
    assert hires < first and detailer < first
    assert line(forge).startswith(f"{first} of 20")
    assert keys["Hires Speed Up result"].startswith(f"{hires} of 20")
    assert f"Speed Up in a detailer: {detailer} of 20" in forge.notes


def test_a_short_prompt_edit_and_a_short_controlnet_each_get_a_call_at_their_step(forge):
    forge.generate(**EULER)
    forge.patcher.controlnet_linked_list = ControlNet(sigmas=(forge.sigmas[6], forge.sigmas[6]))
    forge.generate(**EULER, prompts=[[0.25] * 17 + [0.5, 0.25]], speed_up=("fast", 4))
    assert {6, 17, 18} <= {*real_steps(forge)} and len(real_steps(forge)) <= 8
    assert line(forge).startswith(f"{len(real_steps(forge))} of 20 calls")


def test_a_prompt_that_alternates_gives_the_ordinary_image(forge):
    job = EULER | {"prompts": [[0.25] + [0.25, 0.5] * 9 + [0.25]]}
    assert torch.equal(forge.generate(**job), forge.generate(**job | ON))
    assert "prompts change from call to call" in line(forge)


@pytest.mark.parametrize("sampler", ["Euler", "DDIM"])
def test_a_refiner_takes_over_with_a_real_call_and_is_learnt_apart(webui, sampler):
    refiner, base = webui.checkpoint(name="refiner", content=b"other"), webui.shared.sd_model
    refiner.mixture = base.mixture
    job = EULER | {"sampler": sampler, "refiner": refiner, "refiner_switch_at": 0.6}
    ordinary = webui.generate(**job)
    switch = next(call.step for call in webui.calls if call.checkpoint is refiner)
    assert off_by(webui.generate(**job | ON), ordinary) < 0.05 and switch in real_steps(webui)
    used = itertools.groupby(call.checkpoint for call in webui.calls)
    assert [key for key, _ in used] == [base, refiner]
    assert not all(call.passes for call in webui.calls[switch:])
    assert torch.equal(webui.generate(**job | LEARN), ordinary)
    for each, is_learnt in [(job, True), (job | {"refiner": None}, False)]:
        webui.generate(**each | ON)
        assert ("what was learnt" in line(webui)) == is_learnt


def test_a_scripts_guidance_acts_at_every_step_and_its_own_passes_are_saved(forge):
    script = module("pag", calc_cond_uncond_batch=forge.passes.calc_cond_uncond_batch)
    sys.modules["modules.scripts"].scripts_data.append(SimpleNamespace(path="pag", module=script))
    sigmas = []

    def guidance(found):
        sigmas.append(float(found["sigma"]))
        worse = [term - 0.3 for term in found["cond"]]
        request = found["model"], worse, None, found["input"], found["sigma"], {}
        degraded, _ = script.calc_cond_uncond_batch(*request)
        return found["denoised"] + 2 * (found["cond_denoised"] - degraded)

    forge.options["sampler_post_cfg_function"] = [guidance]
    ordinary = forge.generate(cfg=1, **EULER)
    assert off_by(forge.generate(cfg=1, **EULER | ON), ordinary) < 0.02
    assert sigmas[20:] == sigmas[:20]
    assert sum(call.passes for call in forge.calls) == 2 * len(real_steps(forge)) <= 20


@pytest.mark.parametrize("speed", [ON, LEARN], ids=str)
def test_interrupt_claims_nothing_and_leaves_nothing_behind(forge, cache_folder, speed):
    members, forge.interrupt_after = dict(vars(forge.passes)), 12
    assert forge.generate(**EULER | speed) is forge.shared.state.current_latent
    assert len(forge.calls) == 12 and not forge.notes and "Speed Up result" not in forge.infotext
    assert vars(forge.passes) == members and not list(cache_folder.rglob("*.*"))


def test_interrupt_is_heard_while_the_run_is_planned(forge):
    forge.interrupt_after = 1
    assert forge.generate(**EULER | ON) is forge.shared.state.current_latent
    assert len(forge.calls) == 1 and not forge.steps_shown and not forge.notes


def test_under_a_step_cache_nothing_is_learnt_and_no_distance_is_claimed(forge):
    def step_cache(predict):
        answers.append(answers[-1] if len(answers) % 2 else predict())
        return answers[-1]

    forge.options["model_function_wrapper"] = step_cache
    for speed in (ON, LEARN):
        answers = []
        forge.generate(**EULER | speed)
        assert "from earlier ones" in line(forge) and "% off" not in line(forge)
    assert "Nothing was learnt" in line(forge)


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        ({"sampler": "DPM adaptive"}, "adapts its steps"),
        ({"sampler": "Calibrated"}, "Calibrated acts instead"),
        ({"steps": 2}, "no call to spare"),
        ({"steps": 0, "image": picture(), "denoise": 0}, "sigmas"),
        ({"speed_up": ("quick", 0)}, "Unknown speed 'quick'"),
    ],
)
def test_what_it_cannot_speed_up_runs_unchanged_with_the_cause(forge, job, cause):
    ordinary = forge.generate(**EULER | job | OFF)
    assert torch.equal(forge.generate(**EULER | ON | job), ordinary)
    assert cause in line(forge)


def test_a_job_that_cannot_be_read_runs_unchanged(forge):
    ordinary = forge.generate(**EULER)
    del forge.shared.sd_model.sd_checkpoint_info.filename
    assert torch.equal(forge.generate(**EULER | ON), ordinary)
    assert "could not be read" in forge.notes


def test_a_webui_without_the_hook_says_which_one_has_it(a1111, monkeypatch):
    monkeypatch.delattr(Script, "process_before_every_sampling")
    a1111.hook("process", p := Job(**ON))
    assert "1.10 or later" in "".join(p.comments)


def test_what_was_learnt_serves_every_speed_but_not_another_sampler_order(forge):
    job = EULER | {"sampler": "Optimized UniPC"}
    forge.generate(**job | LEARN)
    for speed_up in [("gentle", 0), ("fast", 8)]:
        forge.generate(speed_up=speed_up, **job)
        assert "what was learnt" in line(forge)
    assert len(real_steps(forge)) == 8
    forge.set(sampler_order=3)
    forge.generate(**job | ON)
    assert "learnt" not in line(forge)


def test_a_slider_that_was_moved_and_put_back_is_the_same_setting(forge):
    forge.generate(sampler_options={"s_noise": 1.0}, **EULER | LEARN)
    for value, is_same in [(1, True), (1.05, False)]:
        forge.generate(sampler_options={"s_noise": value}, **EULER | ON)
        assert ("what was learnt" in line(forge)) == is_same


def test_the_tab_lists_what_was_learnt_and_lets_the_next_learn_replace_it(forge):
    for seed in (1, 2):
        forge.generate(seed=seed, **EULER | LEARN)
    assert "Learnt from 2 renders" in line(forge)
    ((tab, *_),) = forge.callbacks["callbacks_ui_tabs"][0].callback()
    tab.fire("load")
    page = forge.gradio
    assert page["status"].value.startswith("0 calibrations and 1 speed-up.")
    page["chosen"].value = page["chosen"].choices[0]
    page["redo"].fire()
    forge.generate(**EULER | LEARN)
    assert "Learnt from this render" in line(forge)
