"""What makes Calibrated calibrate again, and what does not."""

import sys
from types import SimpleNamespace

import pytest
import torch

from support.webui.stand_in import Job
from support.webui.stand_in_models import ControlNet


def calibrates(webui, **arguments):
    webui.generate(**arguments)
    return len(webui.calls) > len(webui.steps_shown)


def lora(*items, **named):
    given = [*items, *(f"{key}={value}" for key, value in named.items())]
    tag = SimpleNamespace(items=given, positional=list(items), named=named)
    return {"extra_network_data": {"lora": [tag]}}


def load_lora(file, content):
    file.write_bytes(content)
    on_disk = SimpleNamespace(filename=str(file))
    network = SimpleNamespace(mentioned_name=file.stem, network_on_disk=on_disk)
    sys.modules["networks"].loaded_networks[:] = [network]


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


def test_a_lora_counts_by_its_file_and_roughly_by_its_strength(a1111, tmp_path):
    load_lora(tmp_path / "style.safetensors", b"one")
    a1111.generate(**lora("style", "0.74"))
    assert not calibrates(a1111, **lora("style", "0.76"))
    assert not calibrates(a1111, **lora("style", "0.1", "0.74"))
    assert calibrates(a1111, **lora("style", "0.74", unet="0.3"))
    assert "LoRA 1 strength changed from 0.74 to 0.3" in a1111.calls[0].text
    assert calibrates(a1111, **lora("style", "0@0,1@1"))
    load_lora(tmp_path / "renamed.safetensors", b"one")
    assert not calibrates(a1111, **lora("renamed", te="0.7"))
    load_lora(tmp_path / "style.safetensors", b"trained again")
    assert calibrates(a1111, **lora("style", "0.74"))


def test_a_patch_counts_by_its_settings_and_not_by_the_job_or_image_that_it_holds(forge):
    def patched(scale, seed):
        p, image = Job(seed=seed), torch.full((3, 8, 8), seed)
        forge.options["sampler_post_cfg_function"] = [lambda f: (f["denoised"], p, scale, image)[0]]
        forge.process(p)
        return len(forge.calls) > p.steps

    assert [patched(3, seed=1), patched(3, seed=2), patched(4, seed=2)] == [True, False, True]


def test_a_controlnet_counts_by_its_weights_range_and_strength_and_not_by_its_hint(forge):
    def with_control(**settings):
        forge.patcher.controlnet_linked_list = ControlNet(**settings)
        return calibrates(forge)

    assert with_control()
    assert not with_control(hint=0.1, strength=0.95)
    assert with_control(strength=0.5) and with_control(seed=1) and with_control(sigmas=(1e9, 1))


def test_the_steps_at_which_a_prompt_is_edited_count_and_its_words_do_not(forge):
    forge.generate()
    assert calibrates(forge, prompts=[[0.1, 0.2]])
    assert not calibrates(forge, prompts=[[0.3, 0.4]])
    assert calibrates(forge, negative=[0.0, 0.1])
    assert not calibrates(forge, prompts=[[0.1, 0.1, 0.1, 0.2]])  # after the last step


def test_a_reference_image_counts_by_its_presence(neo, monkeypatch):
    given = SimpleNamespace(ref_latents=[])
    monkeypatch.setitem(sys.modules, "backend.args", SimpleNamespace(dynamic_args=given))
    neo.generate()
    given.ref_latents = [torch.ones(1, 2, 2, 2)]
    assert calibrates(neo)
    given.ref_latents = [torch.zeros(1, 2, 2, 2)]
    assert not calibrates(neo)


@pytest.mark.parametrize("change", [{"prompts": [[0.5]]}, {"negative": [0.1]}, {"hint": 0.1}])
def test_a_long_run_is_not_reused_for_another_prompt_or_hint(forge, change):
    def measures(steps, hint=0.5, **job):
        forge.patcher.controlnet_linked_list = ControlNet(hint)
        forge.generate(steps=steps, **job)
        return len(forge.calls) > 30

    assert [measures(3), measures(4), measures(5, **change)] == [True, False, True]


def test_forges_hires_and_distilled_guidance_count(forge):
    def calibrations_after(**scales):
        p = Job(enable_hr=True)
        vars(p).update({"hr_cfg": 2, "distilled_cfg_scale": 3, "hr_distilled_cfg": 3} | scales)
        forge.process(p)
        return len(list(forge.folder.rglob("calibration-*")))

    forge.shared.sd_model.use_distilled_cfg_scale = True
    changes = [{}, {"hr_cfg": 4}, {"distilled_cfg_scale": 5}, {"hr_distilled_cfg": 5}, {}]
    assert [calibrations_after(**change) for change in changes] == [2, 3, 4, 5, 5]
