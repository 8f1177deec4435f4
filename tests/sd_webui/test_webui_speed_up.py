"""The Speed Up section: what it changes, and all that it must leave as it is."""

import itertools
import shutil
from types import SimpleNamespace

import pytest
import torch

from support.mixture import distance
from support.webui.stand_in import Job, Script, picture
from support.webui.stand_in_models import ControlNet

ON = {"speed_up": ("balanced", 0)}
EULER = {"sampler": "Euler", "steps": 20}
KEEP_HALF = (picture() > 0).float()


@pytest.fixture(autouse=True)
def smooth_model(request):
    """One Gaussian, on which a fit to two noises holds for all."""
    for name in {"forge", "a1111", "webui"} & {*request.fixturenames}:
        means = request.getfixturevalue(name).shared.sd_model.mixture.means
        means[:] = means[0].clone()


def learn(webui, **job):
    for seed in (101, 102):
        webui.generate(seed=seed, **EULER | ON | job)


def test_two_images_teach_it_and_the_third_takes_half_the_calls(webui):
    lines, calls = [], []
    for seed in (1, 2, 3):
        ordinary = webui.generate(seed=seed, **EULER)
        image = webui.generate(seed=seed, **EULER | ON)
        assert torch.equal(image, ordinary) == (seed < 3) and distance(image, ordinary) < 0.02
        assert webui.steps_shown == list(range(20))
        lines.append(webui.infotext["Speed Up result"])
        assert webui.notes == f"Optimized Sigmas: Speed Up: {lines[-1]}"
        calls.append(len(webui.calls))
    assert calls == [20, 30, 10]
    assert lines[0].startswith("Learning, 1 of 2") and lines[1].startswith("Learnt")
    assert "10 of 20 calls" in lines[2]


@pytest.mark.parametrize(
    "job",
    [
        *({"sampler": name} for name in ("Euler a", "Heun", "DDIM", "DPM fast", "Optimized UniPC")),
        {"sampler": "Euler a", "enable_hr": True},
        {"sampler": "DDIM", "prompts": [[0.25] * 9 + [0.5]]},
        {"image": picture(), "mask": KEEP_HALF},
    ],
    ids=str,
)
def test_each_kind_of_job_is_exact_while_it_learns_and_near_from_then_on(forge, job):
    for seed in (1, 2, 3):
        ordinary = forge.generate(seed=seed, **EULER | job)
        calls, next_noises = len(forge.calls), [forge.p.rng.next(), torch.randn(1)]
        image = forge.generate(seed=seed, **EULER | ON | job)
        assert torch.equal(image, ordinary) == (seed < 3)
        assert all(map(torch.equal, next_noises, [forge.p.rng.next(), torch.randn(1)]))
    assert len(forge.calls) <= 0.55 * calls and distance(image, ordinary) < 0.1
    if "mask" in job:
        assert torch.equal(image * KEEP_HALF, ordinary * KEEP_HALF)


def test_the_random_source_nv_is_rewound_too(forge, monkeypatch):
    def next_noise(self):
        counter = vars(self).setdefault("counter", SimpleNamespace(offset=0))
        counter.offset += 1
        return torch.randn(1, 2, 2, 2, generator=torch.manual_seed(counter.offset + forge.p.seed))

    monkeypatch.setattr("support.webui.stand_in.Noise.next", next_noise)
    learn(forge, sampler="Euler a")
    assert "Learnt" in forge.notes and forge.p.rng.counter.offset == 19


def test_a_short_prompt_edit_and_a_short_controlnet_each_get_a_call_at_their_step(forge):
    job = EULER | {"prompts": [[0.25] * 17 + [0.26, 0.25]], "speed_up": ("fast", 4)}
    forge.generate(**EULER)
    sigmas = forge.sigmas
    forge.patcher.controlnet_linked_list = ControlNet(0.01, sigmas=(sigmas[1], sigmas[1]))
    learn(forge, **job)
    forge.generate(**job)
    steps = [call.step for call in forge.calls]
    assert {1, 17} <= {*steps} and len(steps) < 8
    assert forge.sigmas == [sigmas[step] for step in steps]
    assert [call.prompts[0] > 0.255 for call in forge.calls] == [step == 17 for step in steps]


@pytest.mark.parametrize("sampler", ["Euler", "DDIM"])
def test_a_refiner_takes_over_once_and_its_plan_is_not_tried_out(a1111, sampler):
    refiner = a1111.checkpoint(name="refiner", content=b"other")
    refiner.mixture = a1111.shared.sd_model.mixture
    job = EULER | {"sampler": sampler, "refiner": refiner, "refiner_switch_at": 0.8}
    ordinary = a1111.generate(**job)
    calls = len(a1111.calls)
    learn(a1111, **job)
    assert len(a1111.calls) == calls and "(estimate)" in a1111.notes
    assert distance(a1111.generate(**job | ON), ordinary) < 0.05
    used = [key for key, _ in itertools.groupby(call.checkpoint for call in a1111.calls)]
    assert used == [a1111.shared.sd_model, refiner] and len(a1111.calls) == 10
    a1111.generate(**EULER | ON | {"sampler": sampler})
    assert "Learning, 1 of 2" in a1111.notes


def test_the_try_out_is_unseen_and_finds_a_patch_as_the_render_did(forge):
    def build():
        count = 0

        def patch(found):
            nonlocal count
            count += 1
            print("count", count, file=log)
            return found["denoised"]

        forge.options["sampler_post_cfg_function"] = [patch]

    forge.generate(seed=1, **EULER | ON)
    with (forge.folder / "counts").open("w") as log:
        build()
        forge.generate(seed=2, **EULER | ON)
    counts = (forge.folder / "counts").read_text().split()[1::2]
    assert list(map(int, counts)) == [*range(1, 21), *range(1, 11)]
    tried, state = forge.calls[20:], forge.shared.state
    assert all(call.preview is state.current_latent and "trying" in call.text for call in tried)
    assert [call.shown_step for call in tried] == [max(call.step - 1, 0) for call in tried]
    assert (state.textinfo, state.sampling_step) == (None, 19)


@pytest.mark.parametrize("call", [10, 25])
def test_interrupt_loses_no_earlier_lesson_and_in_the_try_out_not_the_image(forge, call):
    job = EULER | {"sampler": "DDIM"}
    ordinary = forge.generate(seed=2, **job)
    forge.generate(seed=1, **job | ON)
    forge.interrupt_after = call
    assert torch.equal(forge.generate(seed=2, **job | ON), ordinary) == (call > 20)
    assert len(forge.calls) == call and not forge.notes and "Speed Up result" not in forge.infotext
    forge.interrupt_after = None
    forge.generate(seed=3, **job | ON)
    assert "Learnt" in forge.notes


def test_a_shortcut_that_is_given_up_leaves_no_claim_under_the_image(forge):
    learn(forge)
    answers = []

    def step_cache(predict):
        answers.append(answers[-1] if len(answers) % 2 else predict())
        return answers[-1]

    forge.options["model_function_wrapper"] = step_cache
    forge.generate(**EULER | ON)
    assert "step cache" in forge.notes and "of 20 calls" not in forge.notes


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        ({"sampler": "DPM adaptive"}, "adapts its steps"),
        ({"sampler": "Calibrated"}, "Calibrated acts instead"),
        ({"steps": 3}, "none to spare"),
        ({"steps": 0, "image": picture(), "denoise": 0}, "sigmas"),
        ({"speed_up": ("quick", 0)}, "Unknown speed 'quick'"),
    ],
)
def test_what_it_cannot_speed_up_runs_unchanged_with_the_cause(forge, job, cause):
    ordinary = forge.generate(**EULER | job | {"speed_up": ("off", 0)})
    assert torch.equal(forge.generate(**EULER | ON | job), ordinary)
    assert cause in forge.infotext["Speed Up result"]


def test_a_job_that_cannot_be_read_runs_unchanged(forge):
    ordinary = forge.generate(**EULER)
    del forge.shared.sd_model.sd_checkpoint_info.filename
    assert torch.equal(forge.generate(**EULER | ON), ordinary)
    assert "could not be read" in forge.notes


def test_a_webui_without_the_hook_says_which_one_has_it(a1111, monkeypatch):
    monkeypatch.delattr(Script, "process_before_every_sampling")
    a1111.hook("process", p := Job(**ON))
    assert "1.10 or later" in "".join(p.comments)


def test_another_sampler_order_is_learnt_anew_and_another_speed_is_not(forge):
    job = EULER | {"sampler": "Optimized UniPC"}
    learn(forge, **job)
    for speed_up, calls in [(("gentle", 0), 13), (("fast", 8), 8)]:
        forge.generate(speed_up=speed_up, **job)
        assert len(forge.calls) == calls
    forge.set(sampler_order=3)
    forge.generate(**job | ON)
    assert "Learning, 1 of 2" in forge.notes


def test_the_plot_has_an_axis_for_each_control_and_a_cell_keeps_no_key_of_the_last(forge):
    forge.load_scripts()
    speed, calls = forge.plot.axis_options
    assert (speed.label, calls.label) == ("[Speed Up] Speed", "[Speed Up] Calls")
    assert speed.choices() == ["off", "gentle", "balanced", "fast"]
    learn(forge)
    keys = {}
    for axis, value, made in [(calls, 6, 6), (speed, "gentle", 13), (speed, "off", 20)]:
        axis.apply(p := Job(extra_generation_params=keys, **EULER), value, [])
        forge.process(p)
        assert len(forge.calls) == made
        assert ("Speed Up calls" in keys) == (axis is calls)
    assert not keys


def pasted_controls(webui, infotext):
    section = next(script for script in webui.scripts if script.title() == "Speed Up")
    controls = section.ui(False)
    assert [control for control, _ in section.infotext_fields] == controls
    return tuple(read(infotext) for _, read in section.infotext_fields)


def test_an_infotext_gives_its_image_whether_that_was_sped_up_or_not(forge, cache_folder):
    job, made = EULER | {"enable_hr": True}, []
    for seed in (1, 2, 3):
        made.append((seed, forge.generate(seed=seed, speed_up=("fast", 9), **job), forge.infotext))
    made.append((4, forge.generate(seed=4, **job), forge.infotext))
    for is_empty in (False, True):
        if is_empty:
            shutil.rmtree(cache_folder)
        for seed, image, infotext in made:
            forge.paste(infotext)
            controls = pasted_controls(forge, infotext)
            assert torch.equal(forge.generate(seed=seed, speed_up=controls, **job), image)
    assert not list(cache_folder.rglob("*speed-up*"))


def test_one_batch_teaches_it_and_each_of_its_images_is_known_as_an_ordinary_one(forge):
    forge.generate(seed=7, prompts=[[0.25]] * 3, **EULER | ON)
    forge.paste(forge.infotext)
    for seed, calls in [(9, 20), (10, 10)]:
        forge.generate(seed=seed, **EULER | ON)
        assert len(forge.calls) == calls


def test_the_plans_of_many_added_passes_stay_within_bounds_and_keep_the_first_and_last(forge):
    learn(forge)
    keys, detail = {}, None
    for seed in range(20):
        detail = Job(seed=seed, detail=detail, extra_generation_params=keys, **EULER | ON)
    job = EULER | ON | {"detail": detail, "extra_generation_params": keys}
    forge.generate(**job)
    plans = keys["Speed Up data"].split()
    assert 5 < len(plans) < 21 and len(keys["Speed Up data"]) <= 12_000
    forge.paste({"Speed Up data": plans[0]})
    forge.generate(**EULER | ON)
    assert "the image's own plan" in forge.notes


def test_the_tab_lists_it_and_has_it_learnt_again(forge):
    learn(forge)
    ((tab, *_),) = forge.callbacks["callbacks_ui_tabs"][0].callback()
    tab.press()
    page = forge.gradio
    assert page["status"].value.startswith("0 calibrations and 1 speed-up.")
    assert page["table"].value[0][4] == "Speed Up in 10 calls"
    page["chosen"].value = page["chosen"].choices[0]
    page["redo"].press()
    forge.generate(**EULER | ON)
    assert "Learning, 1 of 2" in forge.notes
