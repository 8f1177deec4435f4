import json

import pytest
from PIL import Image, ImageColor

from optimized_sigmas.commands.cli import main
from optimized_sigmas.sigmas import Cache, optimize_sigmas, plot_sigmas
from optimized_sigmas.sigmas.released import find_calibration
from optimized_sigmas.sigmas.store.sharing import to_record
from optimized_sigmas.sigmas.text.plot import COLOURS
from support.calibrations import SD15, SETTING, small_calibration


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
        (["import", __file__], "not written by Optimized Sigmas"),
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


def test_plot_draws_ours_beside_pasted_sigmas(run, tmp_path):
    (tmp_path / "theirs.txt").write_text("1; 0,5; 0")
    picture = tmp_path / "plot.png"
    run("plot", "flux", "--axis=lambda", "-o", picture, "--compare", tmp_path / "theirs.txt")
    assert curves_in(Image.open(picture)) == 2


@pytest.mark.parametrize("axis", ["sigma", "lambda"])
@pytest.mark.parametrize("sigmas", [[], [0], [1, 1], [4518.76, 1e-9, 0], range(10_000)])
def test_odd_schedules_still_plot(axis, sigmas):
    assert curves_in(plot_sigmas({"нечто": list(sigmas), "ours": [2, 1, 0]}, axis)) == 2
