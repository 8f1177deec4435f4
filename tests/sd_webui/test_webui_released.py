"""What users have stored keeps giving its image. The fixtures were made once, and never change."""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from support.webui.stand_in import Job, picture
from support.webui.stand_in_models import ControlNet

FIXTURES = Path(__file__).parents[1] / "fixtures" / "webui"


def with_lora(webui, strength="0.74"):
    file = webui.folder / "style.safetensors"
    file.write_bytes(b"lora")
    on_disk = SimpleNamespace(filename=str(file))
    loaded = SimpleNamespace(mentioned_name="style", network_on_disk=on_disk)
    sys.modules["networks"].loaded_networks.append(loaded)
    tag = SimpleNamespace(items=["style", strength], positional=["style", strength], named={})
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


def with_control(webui):
    webui.patcher.controlnet_linked_list = ControlNet(strength=0.8, sigmas=(2.5, 1.0))
    return {"steps": 5}


def with_strength_in_a_patch(webui):
    def patch(found, strength=0.9):
        return found["denoised"] * strength

    webui.options["sampler_post_cfg_function"] = [patch]
    return {}


def with_refiner(webui):
    return {"steps": 5, "refiner": webui.checkpoint(name="refiner", content=b"other")}


# Made in this order with one cache folder, so each has neighbours that would also serve it.
FORMAT_2_JOBS = {
    "plain": ("forge", lambda webui: {}),
    "near guidance": ("forge", lambda webui: {"cfg": 2.1}),
    "other guidance": ("forge", lambda webui: {"cfg": 2.8}),
    "LoRA": ("forge", lambda webui: with_lora(webui) | {"prompts": [[1.0]]}),
    "weak LoRA": ("forge", lambda webui: with_lora(webui, "0.3") | {"prompts": [[-1.0]]}),
    "AND": ("forge", lambda webui: {"weight": 1.2}),
    "prompt edit": ("forge", lambda webui: {"prompts": [[0.25, 0.5]]}),
    "ControlNet": ("forge", with_control),
    "ControlNet, patch and edit": ("forge", with_control_and_patch),
    "patch with a strength": ("forge", with_strength_in_a_patch),
    "inpainting": ("a1111", lambda webui: {"image": picture(), "mask": (picture() > 0).float()}),
    "hires": ("reforge", lambda webui: {"enable_hr": True}),
    "refiner": ("neo", with_refiner),
}


def recorded(name, file="images.json"):
    found = json.loads((FIXTURES / file).read_text())[name]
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


@pytest.mark.parametrize("source", ["cache folder", "infotext"])
@pytest.mark.parametrize("name", FORMAT_2_JOBS)
def test_an_image_of_format_2_comes_back(new_webui, cache_folder, name, source):
    host, job = FORMAT_2_JOBS[name]
    webui, (infotext, image) = new_webui(host), recorded(name, "images_of_format_2.json")
    if source == "infotext":
        webui.paste(infotext)
    else:
        shutil.copytree(FIXTURES / "format_2", cache_folder, dirs_exist_ok=True)
    assert torch.allclose(webui.generate(**job(webui)), image, atol=1e-4)
    assert len(webui.calls) == len(webui.steps_shown)
    is_unchecked = (name, source) == ("patch with a strength", "infotext")
    assert "cannot be checked" in webui.notes if is_unchecked else not webui.notes


@pytest.mark.parametrize(
    ("damage", "cfg", "cause"), [(0, 5, "for another model or setting"), (3, 2, "cut short")]
)
def test_calibration_data_of_version_1_is_passed_over_with_the_cause(forge, damage, cfg, cause):
    text = recorded("plain", "images_of_format_2.json")[0]["Calibration data"]
    forge.set(calibration_data=text[: len(text) - damage])
    forge.generate(cfg=cfg)
    assert len(forge.calls) > forge.p.steps
    assert f"passed over: it is {cause}" in forge.notes


def test_calibration_data_of_version_1_gives_its_image(forge):
    infotext, image = recorded("calibration data 1")
    forge.paste(infotext)
    assert torch.allclose(forge.generate(steps=5, enable_hr=True), image, atol=1e-4)
    assert len(forge.calls) == 10


def with_late_refiner(webui):
    refiner = webui.checkpoint(name="refiner", content=b"other")
    return {"sampler": "Heun", "refiner": refiner, "refiner_switch_at": 0.8}


SPED_UP = {"sampler": "Euler", "steps": 20, "speed_up": ("balanced", 0)}
FORMAT_3_JOBS = {
    "hires": ("forge", lambda webui: {"enable_hr": True}),
    "Euler a": ("neo", lambda webui: {"sampler": "Euler a"}),
    "DDIM, prompt edit": ("a1111", lambda _: {"sampler": "DDIM", "prompts": [[0.25] * 9 + [0.5]]}),
    "Heun, refiner": ("a1111", with_late_refiner),
    "inpainting": ("forge", lambda webui: {"image": picture(), "mask": (picture() > 0).float()}),
    "LoRA, 8 calls": ("reforge", lambda webui: with_lora(webui) | {"speed_up": ("fast", 8)}),
}


@pytest.mark.parametrize("source", ["cache folder", "infotext"])
@pytest.mark.parametrize("name", FORMAT_3_JOBS)
def test_a_sped_up_image_of_format_3_comes_back(new_webui, cache_folder, name, source):
    host, job = FORMAT_3_JOBS[name]
    webui, (infotext, image) = new_webui(host), recorded(name, "images_of_format_3.json")
    if source == "infotext":
        webui.paste(infotext)
    else:
        shutil.copytree(FIXTURES / "format_3", cache_folder, dirs_exist_ok=True)
    assert torch.allclose(webui.generate(**SPED_UP | job(webui)), image, atol=1e-4)


@pytest.mark.parametrize("name", json.loads((FIXTURES / "images_of_format_4.json").read_text()))
def test_a_sped_up_image_of_format_4_comes_back(new_webui, name):
    host, job = FORMAT_3_JOBS[name.removesuffix(", learnt")]
    webui, (infotext, image) = new_webui(host), recorded(name, "images_of_format_4.json")
    p = Job(**SPED_UP | job(webui))
    webui.paste(infotext | {"Prompt": p.prompt})
    assert torch.allclose(webui.process(p), image, atol=1e-4)


def test_an_image_that_format_3_was_still_learning_from_comes_back_until_it_is_edited(neo):
    infotext, image = recorded("still learning", "images_of_format_3.json")
    neo.paste(infotext)
    job = SPED_UP | {"sampler": "Euler a", "seed": 101}
    assert torch.allclose(neo.generate(**job), image, atol=1e-4)
    neo.generate(**job | {"prompts": [[0.5]]})
    assert "% off" in neo.notes and "passed over" not in neo.notes


def test_a_format_3_plan_that_meets_a_step_cache_gives_way_to_the_ordinary_image(neo):
    def render(speed):
        answers = []

        def step_cache(predict):
            answers.append(answers[-1] if len(answers) % 2 else predict())
            return answers[-1]

        neo.options["model_function_wrapper"] = step_cache
        return neo.generate(sampler="Euler a", steps=20, speed_up=(speed, 0))

    neo.paste(recorded("Euler a", "images_of_format_3.json")[0])
    assert torch.equal(render("balanced"), render("off"))
