"""What release bf42b8c stored in a real ComfyUI still gives its image, with no new call."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from optimized_sigmas.commands.cli import main
from optimized_sigmas.sigmas import Cache, load_calibration
from optimized_sigmas.sigmas.store.catalogue import list_stored
from support.graphs import guided_calls, trained
from support.patches import apg
from support.released_runs import FORMAT_2_RUNS

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_2_comfyui"


@pytest.fixture(autouse=True)
def stored(cache_folder):
    shutil.copytree(FIXTURES, cache_folder, ignore=shutil.ignore_patterns("images*"))


@pytest.mark.parametrize("name", FORMAT_2_RUNS)
def test_the_run_that_had_it_gets_the_same_image(name):
    expected = load_file(FIXTURES / "images.safetensors")[name]
    for _ in range(2):
        with guided_calls() as calls:
            torch.testing.assert_close(FORMAT_2_RUNS[name](), expected, rtol=1e-3, atol=1e-3)
        assert len(calls) == 4


def test_of_two_that_differ_in_a_patchs_settings_one_is_taken_and_that_is_said_once(caplog):
    images = [apg(trained(), momentum).render(steps=4) for momentum in (0.0, -0.5, 0.0)]
    assert torch.equal(images[0], images[2])
    assert caplog.text.count("Load Calibration offers the others") == 1


def test_each_is_listed_and_exported_whole(cache_folder, tmp_path):
    entries = list_stored(Cache(cache_folder))
    assert {entry.path.name for entry in entries} == {
        f.name for f in FIXTURES.glob("calibration-*")
    }
    for entry in entries:
        assert "sigma" in entry.notes
        assert main(["export", entry.id, str(tmp_path / entry.id)]) == 0
        assert load_calibration(tmp_path / entry.id) == load_calibration(entry.path)
