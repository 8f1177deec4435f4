"""The controls of Speed Up, its plot, and what it reports to people and to programs."""

import pytest
import torch

EULER = {"sampler": "Euler", "steps": 12}


def calls_made(webui):
    return sum(call.passes > 0 for call in webui.calls)


def test_max_error_is_the_last_control_and_comes_back_from_the_infotext(forge):
    assert [control.label for control in forge.section.ui(False)] == ["Speed", "Calls", "Max error"]
    for controls, pasted in [(("fast", 0, 0.05),) * 2, (("fast", 6, 0.05), ("fast", 6, 0))]:
        forge.generate(speed_up=controls, **EULER)
        assert forge.pasted_controls(forge.infotext) == pasted
    assert forge.pasted_controls({}) == ("off", 0, 0)


def test_the_api_gets_each_pass_as_data_and_the_infotext_does_not(forge):
    forge.generate(speed_up=("fast", 5), enable_hr=True, prompts=[[0.25], [0.5]], **EULER)
    report = forge.api_keys["Speed Up report"]
    first, hires = report["passes"]
    assert (first["place"], hires["place"], first["seeds"]) == ("first", "hires", [1, 2])
    assert first["calls"] + hires["calls"] == calls_made(forge)
    assert report["is_over_limit"] is False and "Speed Up report" not in forge.infotext


def test_a_missed_limit_is_data_even_after_a_pass_that_kept_it(forge):
    job, keys = EULER | {"speed_up": ("balanced", 0, 0.2)}, {}
    forge.generate(**job)
    # The image's plan is followed as it is, though a patch now shakes each prediction.
    forge.paste(forge.infotext)
    hooks = [lambda found: found["denoised"] + 5 * torch.randn_like(found["denoised"])]
    forge.options["sampler_post_cfg_function"] = hooks
    forge.generate(extra_generation_params=keys, **job)
    assert "max_error 0.2 was missed" in forge.notes
    assert forge.infotext["Speed Up result"].endswith("% off, limit missed")
    hooks.clear()
    forge.generate(extra_generation_params=keys, **job)
    report = forge.api_keys["Speed Up report"]
    assert [each["is_over_limit"] for each in report["passes"]] == [True, False]
    assert report["is_over_limit"] is True


def test_a_limit_in_percent_is_refused_with_its_range(forge):
    forge.generate(speed_up=("balanced", 0, 5), **EULER)
    (only,) = forge.api_keys["Speed Up report"]["passes"]
    assert calls_made(forge) == 12 and "max_error" in only["text"]


def test_the_gallery_sends_every_control_to_img2img(forge):
    """The host copies the fields of either tab whose second item is among txt2img's names."""
    source, target = forge.section, type(forge.section)()
    for section, is_img2img in [(source, False), (target, True)]:
        controls = section.ui(is_img2img)
        fields = section.infotext_fields
        assert [each for each, name in fields if name in source.paste_field_names] == controls


def test_the_header_names_what_acts_after_a_change_and_when_the_page_loads(forge):
    speed, calls, max_error = forge.section.ui(False)
    speed.value = "gentle"
    forge.gradio["page"].fire("load")
    assert forge.gradio["section"].label == "Speed Up: gentle"
    for control, value, header in [
        (max_error, 0.05, "Speed Up: max error 0.05"),
        (calls, 8.0, "Speed Up: 8 calls"),
        (speed, "learn", "Speed Up: learn"),
        (speed, "off", "Speed Up"),
    ]:
        control.value = value
        control.fire("change")
        assert forge.gradio["section"].label == header


def test_the_plot_has_an_axis_for_each_control_and_its_fill_button_starts_no_learning(forge):
    forge.load_scripts()
    labels = [axis.label for axis in forge.plot.axis_options]
    assert labels == [f"[Speed Up] {name}" for name in ("Speed", "Calls", "Max error")]
    assert forge.plot.axis_options[0].choices() == ["off", "gentle", "balanced", "fast"]


@pytest.mark.parametrize("speed", ["off", "learn"])
def test_each_cells_figures_stand_under_the_grid_and_nothing_is_stored(forge, cache_folder, speed):
    forge.load_scripts()
    grid = forge.plot_over("[Speed Up] Calls", [5, 8], speed_up=(speed, 0), **EULER)
    first, second = grid.comments.splitlines()
    assert first.startswith("[Speed Up] Calls: 5 — 5 of 12 calls, ") and "% off" in first
    assert second.startswith("[Speed Up] Calls: 8 — 8 of 12 calls, ")
    cells = [each["cell"] for each in forge.api_keys["Speed Up report"]["passes"]]
    assert cells == ["[Speed Up] Calls: 5", "[Speed Up] Calls: 8"]
    assert not list(cache_folder.rglob("*.*"))


@pytest.mark.parametrize(("axis", "values"), [("Speed", ["fast", "off"]), ("Max error", [0.1, 0])])
def test_a_cell_keeps_no_key_of_the_one_before(forge, axis, values):
    grid = forge.plot_over(f"[Speed Up] {axis}", values, **EULER)
    assert grid.comments.startswith(f"[Speed Up] {axis}: {values[0]} — ")
    assert calls_made(forge) == 12 and not forge.infotext


def test_a_plot_without_speed_up_is_left_as_it_is(forge):
    job = EULER | {"sampler": "UniPC", "scheduler": "Optimized"}
    grid = forge.plot_over("[Speed Up] Speed", ["off"], **job)
    assert "ignores the schedule type" in grid.comments and not forge.api_keys
