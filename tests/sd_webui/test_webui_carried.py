"""An image made with Calibrated comes back from its infotext alone."""

import shutil

import pytest
import torch

from support.webui.stand_in import Job, picture

KEY = "Calibration data"


@pytest.fixture
def another_machine(new_webui, cache_folder):
    def move(infotext, name="forge"):
        shutil.rmtree(cache_folder, ignore_errors=True)
        webui = new_webui(name)
        webui.paste(infotext)
        return webui

    return move


def detail(keys):
    return Job(mask=(picture() > 0).float(), extra_generation_params=keys)


@pytest.mark.parametrize("kind", ["plain", "near", "hires", "refiner", "detail"])
def test_every_pass_is_carried_and_nothing_is_stored(forge, another_machine, cache_folder, kind):
    def job(webui):
        keys = {}
        return {"extra_generation_params": keys, "steps": 6} | {
            "plain": {},
            "near": {"image": picture(), "denoise": 0.49},
            "hires": {"enable_hr": True},
            "refiner": {"refiner": webui.checkpoint(name="refiner", content=b"other")},
            "detail": {"detail": detail(keys)},
        }[kind]

    # Fitted on another prompt, so that calibrating again would not give the same image.
    forge.generate(**job(forge) | {"prompts": [[-1.0]], "denoise": 0.5})
    image = forge.generate(**job(forge))
    assert len(forge.calls) == len(forge.steps_shown)
    second = another_machine(forge.infotext)
    assert torch.equal(second.generate(**job(second)), image)
    assert second.sigmas == forge.sigmas
    third = another_machine(second.infotext)
    assert torch.equal(third.generate(**job(third)), image)
    assert not second.notes and not list(cache_folder.glob("calibration-*"))


@pytest.mark.parametrize("sampler", ["Calibrated", "Euler"])
def test_an_extensions_own_pass_leaves_the_first_passs_keys(forge, sampler):
    forge.generate()
    alone, keys = dict(forge.infotext), {}
    added = detail(keys)
    added.sampler = sampler
    forge.generate(detail=added, extra_generation_params=keys)
    assert keys["Calibration"] == alone["Calibration"]
    assert len(keys[KEY].split()) == 1 + (sampler == "Calibrated")
    assert ("model evaluations" in forge.notes) == (sampler == "Calibrated")


@pytest.mark.parametrize("change", [{"cfg": 5}, {"steps": 4}, {"image": picture()}])
def test_an_override_left_on_after_a_change_is_not_used(forge, change):
    forge.generate()
    forge.paste(forge.infotext)
    forge.generate(**change)
    assert len(forge.calls) > len(forge.steps_shown)
    assert "passed over" in forge.notes


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-3], "cut short or changed"),
        (lambda text: text[:30] + text[30:].swapcase(), "cut short or changed"),
        (lambda text: text[:11], "cut short or changed"),
        (lambda text: "9" + text[1:], "needs a newer Optimized Sigmas"),
        (lambda text: "e4302cf8", "it is damaged"),
    ],
)
def test_damaged_data_is_named_and_the_stored_calibration_runs(forge, damage, message):
    image = forge.generate()
    forge.set(calibration_data=damage(forge.infotext[KEY]))
    assert torch.equal(forge.generate(), image)
    assert message in forge.notes
