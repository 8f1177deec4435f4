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
    tab.press()
    return forge.gradio


def act(page, button, row=0):
    page["chosen"].value = None if row is None else page["chosen"].choices[row]
    page[button].press()
    return page["status"].value


def test_the_newest_is_listed_first_with_its_name_as_text(page):
    assert [row[:3] for row in page["table"].value] == [[NAME, 4, "2"], ["model", 3, "7"]]
    assert (page["table"].datatype, page["status"].kind) == ("str", "Textbox")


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
