import json
import re
import shutil
import subprocess
import sys

import pytest
from PIL import Image, ImageColor
from PIL.PngImagePlugin import PngInfo

from optimized_sigmas.commands.cli import main
from optimized_sigmas.sigmas import Cache, optimize_sigmas, plot_sigmas
from optimized_sigmas.sigmas.legacy.scripts import find_calibration
from optimized_sigmas.sigmas.store.sharing import to_record
from optimized_sigmas.sigmas.text.plot import COLOURS
from support.calibrations import SD15, SETTING, small_calibration
from tools.hosts import ROOT

RELEASED = ROOT / "tests" / "fixtures" / "format_3"
PLAN = json.loads((RELEASED / "plans.json").read_text())["sped_up"]
SPEED_UP_FILE = next(RELEASED.glob("cache/speed-up-*"))


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def curves_in(picture):
    present = {colour for _, colour in picture.getcolors(1 << 20)}
    return sum(ImageColor.getrgb(colour) in present for colour in COLOURS)


def test_schedule_prints_json(run):
    sigmas = json.loads(run("schedule", "sd15", "--steps", 5, "--json"))["sigmas"]
    assert sigmas == pytest.approx([14.615, 2.289, 1.073, 0.589, 0.295, 0], abs=1e-3)


def test_schedule_passes_its_options_on(run):
    printed = run("schedule", "sd15", "--steps=4", "--denoise=0.5", "--p=1", "--order=1,2,2,1")
    expected = optimize_sigmas(SD15, 4, denoise=0.5, p=1, order=[1, 2, 2, 1])
    assert json.loads(f"[{printed}]") == pytest.approx(expected.tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["schedule", "sd16"], "sd15, sdxl"),
        (["schedule", "sd15", "--steps=0"], "from 1 to 10,000"),
        (["schedule", "sd15", "--shift=3"], "has no shift"),
        (["schedule", "sd15", "--order=high"], "order is 'high'"),
        (["schedule", "flux", "--format=diffusers_timesteps"], "use diffusers_sigmas"),
        (["export", "abc"], "cache list"),
        (["import", "missing.safetensors"], "missing.safetensors"),
        (["import", ROOT / "tests" / "browser" / "__init__.py"], "is empty"),
        (["import", ROOT / "LICENSE"], "not written by Optimized Sigmas"),
    ],
)
def test_bad_input_gives_one_line_and_no_traceback(run, arguments, message):
    assert message in run(*arguments, status=2)


def test_clear_keeps_calibrations_unless_asked(run, cache_folder):
    run("schedule", "sd15", "--steps", 7)
    Cache(cache_folder).write(to_record(small_calibration()))
    assert "steps=7" in run("cache", "list") == run("cache")
    assert "Kept 1 calibrations" in run("cache", "clear")
    assert "steps=7" not in run("cache")
    assert "unnamed model, 4 steps, guidance 3" in run("cache")
    run("cache", "clear", "--calibrations")
    assert not list(cache_folder.iterdir())


@pytest.mark.parametrize("as_text", [False, True])
def test_a_calibration_moves_to_another_cache(run, cache_folder, tmp_path, as_text):
    Cache(cache_folder).write(to_record(small_calibration()))
    identifier, file = run("cache").splitlines()[1].split()[0], tmp_path / "exported"
    if as_text:
        file.write_text(run("export", identifier), encoding="utf-16")  # as PowerShell's > does
    else:
        run("export", identifier, file)
    run("import", file, "--cache", tmp_path / "other")
    assert find_calibration(Cache(tmp_path / "other"), SETTING) == small_calibration()


def test_the_version_is_the_one_in_pyproject(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    (version,) = re.fullmatch(r"optimized-sigmas (\S+)\n", capsys.readouterr().out).groups()
    assert f'\nversion = "{version}"\n' in (ROOT / "pyproject.toml").read_text("utf-8")


def test_the_list_as_json_has_all_that_the_text_has(run, cache_folder):
    shutil.copytree(RELEASED / "cache", cache_folder)
    damaged = cache_folder / f"speed-up-{'0' * 24}.safetensors"
    damaged.write_text("damaged")
    run("schedule", "sd15", "--steps", 7)
    listed, text = json.loads(run("cache", "list", "--json")), run("cache", "list")
    assert (listed["folder"], listed["unreadable"]) == (str(cache_folder), [damaged.name])
    assert [(each["steps"], each["denoise"]) for each in listed["sigmas"]] == [(7, 1)]
    assert {each["kind"] for each in listed["learnt"]} == {"calibration", "speed-up"}
    for each in listed["learnt"]:
        assert each["text"] in text and (cache_folder / each["file"]).exists()
        run("cache", "remove", each["id"])
    assert json.loads(run("cache", "list", "--json"))["learnt"] == []


def test_a_pack_that_is_linked_into_comfyui_imports_into_that_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("OPTIMIZED_SIGMAS_CACHE")
    (tmp_path / "custom_nodes").mkdir()
    (tmp_path / "custom_nodes" / "pack").symlink_to(ROOT)
    command = [sys.executable, "custom_nodes/pack", "import", SPEED_UP_FILE]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    folder = tmp_path / "user" / "__optimized_sigmas"
    assert f"{folder} (It is this ComfyUI's" in printed and (folder / SPEED_UP_FILE.name).exists()


@pytest.mark.parametrize(
    ("within", "settings", "folder", "whose"),
    [
        ("custom_nodes/pack/docs", None, "user/__optimized_sigmas", "this ComfyUI's"),
        ("extensions/pack", "{}", "optimized-sigmas", "this WebUI's"),
        ("extensions/pack", "{ damaged", "optimized-sigmas", "this WebUI's"),
        ("extensions/pack", '{"optimized_sigmas_cache_folder": "mine "}', "mine", "this WebUI's"),
        ("extensions/of an editor", None, "home/optimized-sigmas", "give --cache FOLDER"),
    ],
)
def test_the_cache_is_that_of_the_host_around_us_and_is_named(
    run, tmp_path, monkeypatch, cache_folder, within, settings, folder, whose
):
    (tmp_path / within).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / within)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    if settings:
        (tmp_path / "config.json").write_text(settings)
    assert f"{cache_folder} (OPTIMIZED_SIGMAS_CACHE" in run("cache")
    monkeypatch.delenv("OPTIMIZED_SIGMAS_CACHE")
    assert f"{tmp_path / folder} (" in run("cache") and whose in run("cache")


WORKFLOW = json.dumps({"nodes": [], "extra": {"optimized_sigmas": {"57:3": [PLAN]}}}, indent=1)
INFOTEXT = f"a car\nSteps: 20, Speed Up: balanced, Speed Up data: {PLAN}, Version: f2"


@pytest.mark.parametrize(
    ("name", "chunk", "text", "advice"),
    [
        ("editor.png", "workflow", WORKFLOW, "open it in ComfyUI"),
        ("api.png", "optimized_sigmas", json.dumps({"3": [PLAN]}), "open it in ComfyUI"),
        ("webui.png", "parameters", INFOTEXT, "PNG Info"),
        ("webui.jpg", "", INFOTEXT, "PNG Info"),
        ("plain.png", "parameters", "a car", "is an image or a video"),
        ("workflow.txt", "", WORKFLOW, "open it in ComfyUI"),
        ("plan.txt", "", PLAN, "open the image that it came from"),
    ],
    ids=lambda value: value[:12],
)
def test_importing_an_images_plan_names_the_right_form(run, tmp_path, name, chunk, text, advice):
    chunks, exif = PngInfo(), Image.Exif()
    chunks.add_text(chunk, text)
    exif[0x9286] = b"UNICODE\0" + text.encode("utf-16-be")
    if name.endswith(".txt"):
        (tmp_path / name).write_text(text, encoding="utf-16")
    else:
        metadata = {"pnginfo": chunks} if chunk else {"exif": exif}
        Image.new("RGB", (4, 4)).save(tmp_path / name, **metadata)
    refusal = run("import", tmp_path / name, status=2)
    assert name in refusal and advice in refusal and "`optimized-sigmas export`" in refusal


def test_plot_draws_ours_beside_pasted_sigmas(run, tmp_path):
    (tmp_path / "theirs.txt").write_text("1; 0,5; 0")
    picture = tmp_path / "plot.png"
    run("plot", "flux", "--axis=lambda", "-o", picture, "--compare", tmp_path / "theirs.txt")
    assert curves_in(Image.open(picture)) == 2


@pytest.mark.parametrize("axis", ["sigma", "lambda"])
@pytest.mark.parametrize("sigmas", [[], [0], [1, 1], [4518.76, 1e-9, 0], range(10_000)])
def test_odd_schedules_still_plot(axis, sigmas):
    assert curves_in(plot_sigmas({"нечто": list(sigmas), "ours": [2, 1, 0]}, axis)) == 2
