import pytest
import torch

CUSTOM = {
    "preset": "custom",
    "p": 1.5,
    "start": "edm",
    "order": 2,
    "polynomial": "taylor",
    "objective": "printed",
    "min_step": 0.3,
    "sampler_order": 3,
}


def test_the_infotext_names_only_what_shaped_the_image(forge):
    forge.generate(sampler="Euler", scheduler="Karras")
    assert forge.infotext == {}
    forge.generate(sampler="Euler", scheduler="Optimized")
    assert forge.infotext == {"Optimized preset": "paper"}
    forge.generate(sampler="Optimized DPM++", scheduler="Karras")
    assert forge.infotext == {"Optimized sampler order": 2}
    forge.generate(sampler="Calibrated", enable_hr=True)
    assert set(forge.infotext) == {
        "Optimized preset",
        "Calibration effort",
        "Calibration",
        "Hires calibration",
        "Calibration data",
    }
    assert forge.infotext["Calibration"] != forge.infotext["Hires calibration"]


@pytest.mark.parametrize(
    ("sampler", "made_with", "pasted_into"),
    [
        ("Optimized UniPC", CUSTOM, {}),
        ("Optimized DPM++", {}, CUSTOM),
        ("Calibrated", {}, {"effort": "thorough"}),
    ],
)
def test_a_pasted_infotext_gives_the_same_image(new_webui, sampler, made_with, pasted_into):
    first = new_webui("forge")
    first.set(**made_with)
    image = first.generate(sampler=sampler, steps=5)
    second = new_webui("forge")
    second.set(**pasted_into)
    assert not torch.equal(second.generate(sampler=sampler, steps=5), image)
    second.paste(first.infotext)
    assert torch.equal(second.generate(sampler=sampler, steps=5), image)
    assert second.infotext.keys() == first.infotext.keys()


def test_the_hires_pass_adds_its_settings(forge):
    hires = {"enable_hr": True, "hr_sampler": "Optimized UniPC", "hr_scheduler": "Optimized"}
    forge.generate(sampler="Euler", scheduler="Karras", **hires)
    assert forge.infotext == {"Optimized preset": "paper", "Optimized sampler order": 2}


def test_a_cell_of_an_xyz_plot_keeps_none_of_our_keys_from_the_cell_before(forge):
    keys = {"Lora hashes": "theirs"}
    forge.generate(sampler="Calibrated", enable_hr=True, extra_generation_params=keys)
    forge.generate(sampler="Euler", scheduler="Karras", extra_generation_params=keys)
    assert keys == {"Lora hashes": "theirs"}


@pytest.mark.parametrize("sampler", ["UniPC", "DPM fast"])
def test_a_sampler_that_ignores_the_schedule_type_gets_a_note_that_names_ours(
    webui, sampler, capsys
):
    webui.generate(sampler=sampler, scheduler="Optimized", enable_hr=True)
    assert f"{sampler} ignores the schedule type" in webui.notes
    assert "Optimized UniPC" in webui.notes
    assert capsys.readouterr().out.count("ignores the schedule type") == 1
    assert webui.infotext == {}
    webui.generate(sampler=sampler, scheduler="Karras")
    assert not webui.notes


def test_the_note_survives_reforge_replacing_the_schedule_type(new_webui):
    webui = new_webui("reforge")
    webui.generate(sampler="ER SDE", scheduler="Optimized")
    assert "ER SDE ignores the schedule type" in webui.notes


def test_the_note_also_covers_a_hires_sampler(forge):
    forge.generate(sampler="Euler", scheduler="Optimized", enable_hr=True, hr_sampler="UniPC")
    assert "UniPC ignores the schedule type" in forge.notes


def test_sigmas_from_a_script_are_not_blamed_on_the_sampler(forge):
    def sigmas(steps):
        return torch.linspace(10, 0, steps + 1)

    forge.generate(sampler="Euler", scheduler="Optimized", sampler_noise_scheduler_override=sigmas)
    assert "A script supplied its own sigmas" in forge.notes
