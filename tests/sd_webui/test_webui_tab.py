import sys
from types import SimpleNamespace

import pytest

NAME = "<img src=x> (v2)"


@pytest.fixture
def page(forge):
    forge.generate(cfg=7)
    forge.shared.sd_model = forge.checkpoint(name=NAME, content=b"other")
    forge.generate(steps=4)
    (entry,) = forge.callbacks["callbacks_ui_tabs"]
    ((tab, title, _),) = entry.callback()
    assert title == "Calibrations"
    tab.render()
    tab.fire("load")
    return forge.gradio


def act(page, button, row=0):
    page["chosen"].value = None if row is None else page["chosen"].choices[row]
    page[button].fire()
    return page["status"].value


def test_the_newest_is_listed_first_with_its_name_as_text(page):
    assert [row[:3] for row in page["table"].value] == [[NAME, 4, "2"], ["model", 3, "7"]]
    assert (page["table"].datatype, page["status"].kind) == ("str", "Textbox")


def test_opening_the_tab_shows_what_was_stored_since(page, forge):
    forge.generate(steps=5)
    page["tab"].fire("select")
    assert sorted(row[1] for row in page["table"].value) == [3, 4, 5]


@pytest.mark.parametrize(
    ("latent", "shown"),
    [("4×96×64", "512×768"), ("16×1×8×12", "96×64"), ("128×4×6", "96×64"), ("16×4×8×8", None)],
)
def test_a_size_is_in_pixels_with_the_width_first(forge, latent, shown):
    tab = sys.modules["optimized_sigmas_extension.sd_webui.calibrations_tab"]
    notes = tab._notes(SimpleNamespace(notes=f"Euler, {latent}, masked"))
    assert notes == f"Euler, {shown or latent}, masked"


def test_remove_takes_the_chosen_one_only(page, forge):
    assert "Choose one" in act(page, "remove", None)
    assert act(page, "remove").startswith(f"Removed: {NAME}, 4 steps")
    assert [row[0] for row in page["table"].value] == ["model"]
    forge.generate(steps=4)
    assert len(forge.calls) > 4


def test_an_empty_table_keeps_a_blank_row(page):
    act(page, "remove")
    act(page, "remove")
    assert page["table"].value == [[""] * len(page["table"].headers)]
    assert not page["chosen"].choices


def test_calibrate_again_acts_on_the_next_image_only(page, forge):
    act(page, "redo")
    assert "to be done again" in page["table"].value[0][5]
    forge.generate(steps=4)
    assert "you asked for it again" in forge.calls[0].text
    forge.generate(steps=4)
    assert len(forge.calls) == 4


def test_one_that_is_gone_or_frozen_settings_change_nothing(page, forge, cache_folder):
    forge.shared.cmd_opts.freeze_settings = True
    assert "--freeze-settings" in act(page, "remove")
    assert len(page["table"].value) == 2
    forge.shared.cmd_opts.freeze_settings = False
    for file in cache_folder.glob("calibration-*"):
        file.unlink()
    assert act(page, "remove").startswith("Nothing was changed")
