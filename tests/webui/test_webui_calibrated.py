import re
import sys
from types import SimpleNamespace

import pytest
import torch
from webui.stand_in import HOSTS, Job, picture

from support.mixture import distance

STEPS = Job.steps


def calibrates(webui, **arguments):
    webui.generate(**arguments)
    return len(webui.calls) > len(webui.steps_shown)


def lora(name, strength):
    return {"lora": [SimpleNamespace(items=[name, strength])]}


@pytest.mark.parametrize("name", HOSTS)
def test_it_calibrates_in_the_hosts_mode_and_after_a_restart_makes_only_its_steps(new_webui, name):
    webui = new_webui(name)
    image = webui.generate()
    assert len(webui.calls) > 10 * STEPS
    assert "model evaluations" in webui.notes
    assert {call.inference_mode for call in webui.calls} == {name in ("forge", "neo")}
    webui = new_webui(name)
    assert torch.equal(webui.generate(), image)
    assert len(webui.calls) == STEPS
    assert not webui.notes


@pytest.mark.parametrize(
    ("kind", "start"), [("eps", "image"), ("ztsnr", "noise"), ("flow", "noise"), ("flow", "image")]
)
def test_it_is_closer_to_a_long_run_than_the_uncalibrated_pair(forge, kind, start):
    model = forge.shared.sd_model = forge.checkpoint(kind)
    # One Gaussian, on which a fit to two noises holds for all.
    model.mixture.means[:] = model.mixture.means[0].clone()
    job = {"prompts": [[0.25]] * 4, "image": 3 * picture(4) if start == "image" else None}
    pair = forge.generate(sampler="Optimized UniPC", **job)
    long_sigmas = torch.linspace(1, 0, 61) ** (1 if model.flow else 6) * forge.sigmas[0]
    exact = forge.generate(
        sampler="Optimized UniPC",
        steps=60,
        denoise=1,
        sampler_noise_scheduler_override=lambda steps: long_sigmas,
        **job,
    )
    assert distance(forge.generate(**job), exact) < 0.8 * distance(pair, exact)


def test_the_progress_text_counts_while_the_step_counter_waits(forge):
    forge.generate()
    trials, run = forge.calls[:-STEPS], forge.calls[-STEPS:]
    counts = [int(re.match(r"Calibrating.*: (\d+) of at most", call.text)[1]) for call in trials]
    assert counts == list(range(len(trials)))
    assert {(call.step, call.shown_step) for call in trials} == {(0, 0)}
    assert [(call.step, call.text) for call in run] == [(n, None) for n in range(STEPS)]
    assert forge.steps_shown == list(range(STEPS))


def test_a_batch_is_calibrated_on_its_first_prompt_and_edited_at_the_right_steps(a1111):
    a1111.generate(prompts=[[0.1, 0.1, 0.2], [0.3, 0.4]])
    prompts = [call.prompts for call in a1111.calls]
    assert all(trial == [0.1, 0.1] for trial in prompts[:-STEPS])
    assert prompts[-STEPS:] == [[0.1, 0.3], [0.1, 0.4], [0.2, 0.4]]


def test_interrupt_stops_at_once_saves_nothing_and_returns_no_trial_image(webui, cache_folder):
    webui.interrupt_after = 7
    image = webui.generate()
    assert len(webui.calls) == 7
    assert not list(cache_folder.glob("calibration-*"))
    assert torch.equal(image, webui.shared.sd_model.mixture.start(1, webui.sigmas[0]))
    assert webui.shared.state.textinfo is None
    assert webui.infotext["Calibration"] == "none"


def test_at_cfg_1_forge_passes_no_negative_prompt_and_none_can_be_skipped(forge):
    forge.opts.s_min_uncond = 1.0
    assert calibrates(forge, cfg=1)


def test_sigma_max_sets_the_start(forge):
    forge.opts.sigma_max = 5.0
    assert calibrates(forge)
    assert max(forge.sigmas) == 5


@pytest.mark.parametrize(
    ("job", "opts", "reason"),
    [
        ({"image": picture(), "mask": picture() > 0}, {}, "the image has a mask"),
        ({"steps": 41}, {}, "above 40 steps"),
        ({}, {"sigma_min": 0.2}, "sigma min is overridden"),
        ({"scheduler": "Karras"}, {"sigma_min": 0.2}, "sigma min is overridden"),
        ({}, {"s_min_uncond": 1.0}, "Negative Guidance minimum sigma"),
        ({}, {"skip_early_cond": 0.2}, "ignored during early sampling"),
    ],
)
def test_where_it_cannot_calibrate_it_says_why_and_runs_optimized_unipc(forge, job, opts, reason):
    vars(forge.opts).update(opts)
    pair = forge.generate(sampler="Optimized UniPC", **job)
    assert torch.equal(forge.generate(**job), pair)
    assert len(forge.calls) == forge.p.steps
    assert reason in forge.notes
    assert forge.infotext["Calibration"] == "none"


def test_the_fallback_replaces_another_schedule_types_sigmas(forge):
    forge.opts.s_min_uncond = 1.0
    pair = forge.generate(sampler="Optimized UniPC")
    assert distance(forge.generate(scheduler="Karras"), pair) < 1e-4


def test_the_refiner_takes_over_at_its_step_with_its_own_prompt(webui):
    base, refiner = webui.shared.sd_model, webui.checkpoint(name="refiner")
    webui.generate(steps=4, refiner=refiner, refiner_cond=SimpleNamespace(batch=[[0.5]]))
    seen = [(call.checkpoint, call.prompts) for call in webui.calls]
    assert seen == [(base, [0.25])] * 2 + [(refiner, [0.5])] * 2
    assert "the refiner changes the model" in webui.notes


def test_a_refiner_for_the_hires_pass_leaves_the_first_pass_calibrated(forge):
    refiner = forge.checkpoint(name="refiner")
    forge.generate(enable_hr=True, refiner=refiner, refiner_cond=SimpleNamespace(batch=[[0.5]]))
    assert re.fullmatch("[0-9a-f]{8}", forge.infotext["Calibration"])
    assert forge.infotext["Hires calibration"] == "none"


def test_prompt_seed_batch_schedule_type_and_file_name_share_one_calibration(neo):
    neo.generate()
    neo.shared.sd_model = neo.checkpoint(name="renamed")
    assert not calibrates(neo, prompts=[[0.5], [0.1]], seed=9, scheduler="Karras", cfg=2.1)


def test_other_weights_prediction_or_guidance_calibrate_again(a1111):
    weights = bytes(range(256)) * 4096
    a1111.shared.sd_model = a1111.checkpoint(content=weights)
    a1111.generate()
    assert calibrates(a1111, cfg=4)
    a1111.shared.sd_model = a1111.checkpoint("v", content=weights)
    assert calibrates(a1111)
    merged = weights[:-50_000] + bytes(50_000)
    a1111.shared.sd_model = a1111.checkpoint(name="merge", content=merged)
    assert calibrates(a1111)


def test_a_loras_strength_and_file_count(a1111, tmp_path):
    file = tmp_path / "style.safetensors"
    file.write_bytes(b"one")
    network = SimpleNamespace(network_on_disk=SimpleNamespace(filename=str(file)))
    sys.modules["networks"].loaded_networks.append(network)
    a1111.generate(extra_network_data=lora("style", "1"))
    assert not calibrates(a1111, extra_network_data=lora("style", "1"))
    assert calibrates(a1111, extra_network_data=lora("style", "0.5"))
    file.write_bytes(b"trained again")
    assert calibrates(a1111, extra_network_data=lora("style", "1"))


def test_a_patch_counts_by_its_settings_and_not_by_the_job_that_it_holds(forge):
    def patched(scale, seed):
        p = Job(seed=seed)
        options = forge.shared.sd_model.forge_objects.unet.model_options
        options["sampler_post_cfg_function"] = [lambda: (p, scale)]
        forge.process(p)
        return len(forge.calls) > STEPS

    assert [patched(3, seed=1), patched(3, seed=2), patched(4, seed=2)] == [True, False, True]


def test_a_controlnets_strength_counts(forge):
    control = SimpleNamespace(strength=1, timestep_percent_range=(0, 1), previous_controlnet=None)
    forge.shared.sd_model.forge_objects.unet.controlnet_linked_list = control
    forge.generate()
    control.strength = 0.5
    assert calibrates(forge)


def test_forges_hires_and_distilled_guidance_count(forge):
    def calibrations_after(**scales):
        p = Job(enable_hr=True)
        vars(p).update({"hr_cfg": 2, "distilled_cfg_scale": 3, "hr_distilled_cfg": 3} | scales)
        forge.process(p)
        return len(list(forge.folder.rglob("calibration-*")))

    forge.shared.sd_model.use_distilled_cfg_scale = True
    changes = [{}, {"hr_cfg": 4}, {"distilled_cfg_scale": 5}, {"hr_distilled_cfg": 5}, {}]
    assert [calibrations_after(**change) for change in changes] == [2, 3, 4, 5, 5]
