"""What users have stored or shared keeps its meaning. Add to these fixtures; never edit them."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from optimized_sigmas.sigmas import (
    Cache,
    NoiseSchedule,
    calibration_from_text,
    load_calibration,
    optimize_sigmas,
)
from optimized_sigmas.sigmas.calibration.fingerprint import fingerprint
from optimized_sigmas.sigmas.calibration.store import find_calibration
from optimized_sigmas.sigmas.options import PRESETS
from support.calibrations import SD15, SETTING
from support.hosts import Host
from support.mixture import Guided, Mixture

FIXTURES = Path(__file__).parents[2] / "fixtures"
RELEASED_SIGMAS = json.loads((FIXTURES / "released_sigmas.json").read_text())


@pytest.mark.parametrize(("preset", "name", "denoise", "sigmas"), RELEASED_SIGMAS)
def test_each_presets_sigmas_stay_the_same(preset, name, denoise, sigmas):
    found = optimize_sigmas(
        NoiseSchedule.named(name), len(sigmas) - 1, denoise=denoise, preset=preset
    )
    assert found.tolist() == pytest.approx(sigmas, rel=1e-4)


def test_every_preset_is_pinned():
    assert {row[0] for row in RELEASED_SIGMAS} == set(PRESETS)


def test_a_cache_of_format_1_is_still_found(cache_folder, monkeypatch):
    shutil.copytree(FIXTURES / "format_1", cache_folder)
    monkeypatch.delattr("optimized_sigmas.sigmas.steps.optimized.optimize_lambdas")
    assert optimize_sigmas(SD15, 5)[1] == pytest.approx(2.289, abs=1e-3)
    assert find_calibration(Cache(cache_folder), SETTING).report.evaluations == 119


def test_a_calibration_of_format_1_gives_the_same_image():
    (file,) = (FIXTURES / "format_1").glob("calibration-*")
    calibration, model = load_calibration(file), Mixture()
    assert calibration_from_text((file.parent / "calibration.txt").read_text()) == calibration
    image = calibration.sample(model, model.start(1, 14.6, seed=5), calibration.sigmas)
    expected = [-1.1072, -1.3875, -0.4686, 0.0242, 0.7141, 1.7103, -0.8283, -2.1611]
    assert image[0].tolist() == pytest.approx(expected, abs=2e-4)


def test_fingerprints_stay_the_same():
    model = {"w": torch.arange(10000.0).reshape(100, 100), "s": [0.5, None, "a"]}
    assert fingerprint(model) == "37c46d8e7dd639fa10850dfab41e48a1"


def test_a_cache_of_format_2_is_still_found_and_gives_the_same_image(cache_folder):
    shutil.copytree(FIXTURES / "format_2", cache_folder)
    files = {path: path.read_bytes() for path in cache_folder.rglob("*.*")}
    for cfg in (7.0, 7.5):
        host = Host(cache_folder, sigmas=[14.0, 5.0, 2.0, 1.0], cfg=cfg)
        expected = [-1.8445, -0.9642, -0.8737, -1.7455]
        assert host.render()[0, 0, 0, :4].tolist() == pytest.approx(expected, abs=2e-4)
        assert host.calls == 3
    assert {path: path.read_bytes() for path in files} == files


def test_a_calibration_of_format_2_skips_the_same_passes():
    calibration = calibration_from_text((FIXTURES / "format_2" / "skipping.txt").read_text())
    model = Guided(fades_below=1.0)
    image = calibration.sample(model, model.start(1, 14.6, seed=5), calibration.sigmas)
    expected = [0.6773, 0.0398, -0.9264, -0.9275]
    assert image[0, 0, 0, :4].tolist() == pytest.approx(expected, abs=2e-4)
    assert model.passes == 14
