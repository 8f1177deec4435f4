import importlib
import importlib.machinery
import sys
from pathlib import Path

import pytest

from support.webui.stand_in import HOSTS, ROOT


def test_dropdown_names_are_fixed(webui):
    assert [(s.name, s.label) for s in webui.sd_schedulers.schedulers[1:]] == [
        ("optimized", "Optimized"),
        ("optimized_robust", "Optimized Robust"),
        ("typed_sigmas", "Typed Sigmas"),
    ]
    assert [(s.name, s.aliases, s.options) for s in webui.sd_samplers.all_samplers[-4:]] == [
        ("Optimized UniPC", ["optimized_unipc"], {"scheduler": "optimized"}),
        ("Optimized DPM++", ["optimized_dpmpp"], {"scheduler": "optimized"}),
        ("Calibrated", ["calibrated"], {"scheduler": "optimized"}),
        ("Optimized Robust", ["optimized_robust"], {"scheduler": "optimized_robust"}),
    ]
    assert webui.sd_samplers.samplers_map["optimized_dpmpp"] == "Optimized DPM++"


def test_setting_names_defaults_and_infotext_keys_are_fixed(forge):
    assert {key: (o.default, o.infotext) for key, o in forge.opts.data_labels.items()} == {
        "optimized_sigmas_preset": ("paper", "Optimized preset"),
        "optimized_sigmas_p": (2.0, "Optimized p"),
        "optimized_sigmas_start": ("uniform_t", "Optimized start"),
        "optimized_sigmas_order": (3, "Optimized order"),
        "optimized_sigmas_polynomial": ("lagrange", "Optimized polynomial"),
        "optimized_sigmas_objective": ("released", "Optimized objective"),
        "optimized_sigmas_min_step": (0.15, "Optimized min step"),
        "optimized_sigmas_typed_sigmas": ("", "Typed sigmas"),
        "optimized_sigmas_sampler_order": (2, "Optimized sampler order"),
        "optimized_sigmas_effort": ("default", "Calibration effort"),
        "optimized_sigmas_calibration_data": ("", "Calibration data"),
        "optimized_sigmas_speed_up_data": ("", "Speed Up data"),
        "optimized_sigmas_cache_folder": ("", None),
    }


def test_every_setting_has_a_control_and_only_the_folder_is_closed_to_requests(forge):
    options = forge.opts.data_labels
    assert all(option.component for option in options.values())
    assert [key for key in options if options[key].restrict_api] == [
        "optimized_sigmas_cache_folder"
    ]


def test_reload_ui_registers_nothing_twice_and_keeps_the_settings(webui):
    def registered():
        schedulers = webui.sd_schedulers
        lists = [schedulers.schedulers, getattr(schedulers, "all_schedulers", [])]
        names = [
            entry.name for found in (*lists, webui.sd_samplers.all_samplers) for entry in found
        ]
        return names, {name: len(found) for name, found in webui.callbacks.items()}

    before = registered()
    webui.set(preset="paper_pixel")
    webui.load_scripts()
    assert registered() == before
    webui.generate(sampler="Optimized UniPC")
    assert webui.infotext["Optimized preset"] == "paper_pixel"


def test_a_name_looked_up_before_we_loaded_is_found_afterwards(new_webui):
    webui = new_webui("a1111", load=False)
    assert webui.sd_samplers.get_sampler_and_scheduler("Calibrated") == "Euler"
    webui.load_scripts()
    assert webui.sd_samplers.get_sampler_and_scheduler("Calibrated") == "Calibrated"


def test_hidden_in_neo_the_schedule_type_still_serves_our_samplers(new_webui):
    webui = new_webui("neo", load=False)
    webui.opts.hide_schedulers = ["Optimized"]
    webui.load_scripts()
    assert "Optimized" not in [s.label for s in webui.sd_schedulers.schedulers]
    assert "Optimized" in [s.label for s in webui.sd_schedulers.all_schedulers]
    assert webui.generate(sampler="Optimized UniPC").isfinite().all()


def test_a_webui_without_schedule_types_gets_one_line_and_no_entries(
    new_webui, monkeypatch, capsys
):
    webui = new_webui("a1111", load=False)
    monkeypatch.delitem(sys.modules, "modules.sd_schedulers")
    webui.load_scripts()
    (line,) = capsys.readouterr().out.splitlines()
    assert "AUTOMATIC1111 1.9 or later" in line
    assert "Calibrated" not in webui.sd_samplers.all_samplers_map
    assert not webui.opts.data_labels


@pytest.mark.parametrize("name", HOSTS)
def test_a_later_extension_imports_its_own_modules_and_not_ours(new_webui, tmp_path, name):
    names = ["nodes", "sigmas", "tools", "install", "webui"]
    theirs = tmp_path / "theirs"
    theirs.mkdir()
    for module in names:
        (theirs / f"{module}.py").touch()
    webui = new_webui(name, load=False)
    sys.path[:] = [entry for entry in sys.path if "site-packages" in entry or "python3" in entry]
    sys.path.append(str(theirs))
    found = []

    def look():
        importlib.invalidate_caches()
        found.extend(importlib.machinery.PathFinder.find_spec(n).origin for n in names)

    webui.load_scripts(next_extension=look)
    assert [Path(origin).parent for origin in found] == [theirs] * len(names)
    assert str(ROOT) not in sys.path


def test_loading_adds_one_top_level_module(new_webui):
    webui = new_webui("neo", load=False)
    before = set(sys.modules)
    webui.load_scripts()
    added = set(sys.modules) - before
    assert {name.split(".")[0] for name in added} == {"optimized_sigmas_extension"}
    assert "optimized_sigmas_extension.nodes" not in added


def test_no_folder_of_ours_can_replace_a_package_of_the_host():
    assert not (ROOT / "scripts" / "__init__.py").exists()
    assert not {"webui", "modules", "launch", "backend"} & {path.stem for path in ROOT.iterdir()}
