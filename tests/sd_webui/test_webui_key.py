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


def test_a_sweep_over_loras_strengths_and_cfg_calibrates_only_where_cfg_needs_it(a1111, tmp_path):
    found = []
    for cfg in (5, 7, 9):
        for name, strength in [("one", "0.2"), ("one", "1"), ("two", "0@0,1@1")]:
            load_lora(tmp_path / f"{name}.safetensors", name.encode())
            found.append(calibrates(a1111, steps=5, cfg=cfg, **lora(name, strength)))
    assert found == [True, *[False] * 5, True, False, False]


def test_a_pasted_plan_knows_its_lora_by_its_file_and_roughly_by_its_strength(a1111, tmp_path):
    def serves(*items, **named):
        a1111.generate(**lora(*items, **named))
        return "the LoRAs changed" not in a1111.notes

    load_lora(tmp_path / "style.safetensors", b"one")
    a1111.generate(**lora("style", "0.74"))
    a1111.paste(a1111.infotext)
    assert serves("style", "0.76") and serves("style", "0.1", "0.74")
    assert not serves("style", "0.74", unet="0.3")
    load_lora(tmp_path / "renamed.safetensors", b"one")
    assert serves("renamed", te="0.7")
    load_lora(tmp_path / "style.safetensors", b"trained again")
    assert not serves("style", "0.74")


def test_no_patch_controlnet_prompt_edit_or_reference_image_starts_one(neo, monkeypatch):
    neo.generate(steps=5)
    neo.options["sampler_post_cfg_function"] = [lambda found: found["denoised"]]
    assert not calibrates(neo, steps=5)
    neo.patcher.controlnet_linked_list = ControlNet(hint=0.1, sigmas=(2.5, 1.9))
    assert not calibrates(neo, steps=5)
    assert any(1.9 <= sigma <= 2.5 for sigma in neo.sigmas)
    given = SimpleNamespace(ref_latents=[torch.ones(1, 2, 2, 2)])
    monkeypatch.setitem(sys.modules, "backend.args", SimpleNamespace(dynamic_args=given))
    assert not calibrates(neo, steps=5, prompts=[[0.25, 0.3]])


def test_a_long_run_is_not_reused_for_a_prompt_that_differs_only_later(forge):
    forge.generate(steps=3, prompts=[[0.25, 0.5]])
    forge.generate(steps=4, prompts=[[0.25, -0.5]])
    assert len(forge.calls) > 30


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
