"""What users have stored keeps giving its image. The fixtures were made once, and never change."""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from support.webui.stand_in import picture
from support.webui.stand_in_models import ControlNet

FIXTURES = Path(__file__).parents[1] / "fixtures" / "webui"


def with_lora(webui):
    file = webui.folder / "style.safetensors"
    file.write_bytes(b"lora")
    on_disk = SimpleNamespace(filename=str(file))
    loaded = SimpleNamespace(mentioned_name="style", network_on_disk=on_disk)
    sys.modules["networks"].loaded_networks.append(loaded)
    tag = SimpleNamespace(items=["style", "0.74"], positional=["style", "0.74"], named={})
    return {"extra_network_data": {"lora": [tag]}}


def with_control_and_patch(webui):
    webui.patcher.controlnet_linked_list = ControlNet(sigmas=(1e9, 1.0))
    webui.options["sampler_post_cfg_function"] = [lambda found, by=0.9: found["denoised"] * by]
    return {"prompts": [[0.25, 0.5]]}


JOBS = {
    "a1111": with_lora,
    "forge": with_control_and_patch,
    "reforge": lambda webui: {"image": picture()},
    "neo": lambda webui: {"steps": 14},
}


def recorded(name):
    found = json.loads((FIXTURES / "images.json").read_text())[name]
    return found["infotext"], torch.tensor(found["image"]).view_as(picture())


@pytest.mark.parametrize("name", JOBS)
def test_format_1_is_found_by_the_run_that_made_it(new_webui, cache_folder, name):
    shutil.copytree(FIXTURES / "format_1", cache_folder, dirs_exist_ok=True)
    webui, (infotext, image) = new_webui(name), recorded(name)
    webui.paste(infotext)
    assert torch.allclose(webui.generate(**JOBS[name](webui)), image, atol=1e-4)
    assert len(webui.calls) == webui.p.steps
    assert webui.infotext["Calibration"] == infotext["Calibration"]
    assert not webui.notes


def test_calibration_data_of_version_1_gives_its_image(forge):
    infotext, image = recorded("calibration data 1")
    forge.paste(infotext)
    assert torch.allclose(forge.generate(steps=5, enable_hr=True), image, atol=1e-4)
    assert len(forge.calls) == 10
