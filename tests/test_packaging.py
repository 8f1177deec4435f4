"""What a user installs: the wheel, a clone with install.py, and the example."""

import importlib.util
import json
import os
import runpy
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import requires

import pytest
from packaging.requirements import Requirement

import install
from tools.hosts import ROOT


def test_the_wheel_holds_the_core_and_no_weights_and_runs_outside_the_checkout(tmp_path):
    unbuilt = shutil.ignore_patterns(".*", "output", "build", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=unbuilt)
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, source], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
        archive.extractall(tmp_path / "site")
    modules = {path.relative_to(ROOT).as_posix() for path in (ROOT / "sigmas").rglob("*.py")}
    assert {f"optimized_sigmas/{module}" for module in modules} <= names
    assert not [name for name in names if "safetensors" in name or "tests/" in name]

    script = (
        "import sys; from optimized_sigmas.sigmas import cli; assert 'site' in cli.__file__;"
        "cli.main(); assert not {'comfy', 'modules', 'k_diffusion'} & set(sys.modules)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, "schedule", "flux", "--steps=4", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    assert len(json.loads(printed)["sigmas"]) == 5


def test_the_three_lists_of_requirements_agree_and_a_host_gets_no_torch():
    lines = (ROOT / "requirements.txt").read_text().splitlines()
    listed = {line for line in lines if not line.startswith("#")}
    declared = {r.name for r in map(Requirement, requires("optimized-sigmas")) if not r.marker}
    assert "torch" in requires("optimized-sigmas")  # with no version, so none is replaced
    assert listed == declared - {"torch"} == set(install.REQUIREMENTS.values())
    assert not [name for name in listed if "torch" in name or "diffusion" in name]


@pytest.mark.parametrize("absent", [set(), {"scipy"}, {"scipy", "torch"}])
def test_install_asks_pip_for_what_is_missing_and_never_for_torch(monkeypatch, absent):
    commands = []
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name not in absent)
    monkeypatch.setattr(subprocess, "call", lambda command: commands.append(command[3:]) or 0)
    assert install.main() == 0
    held = f"numpy=={importlib.import_module('numpy').__version__}"
    assert commands == ([["install", "scipy", held]] if absent else [])


def test_the_k_diffusion_example_shows_a_gain(capsys):
    importlib.import_module("support.kdiffusion")
    runpy.run_path(str(ROOT / "examples" / "k_diffusion_model.py"))
    lines = capsys.readouterr().out.splitlines()[-3:]
    euler, optimized, calibrated = (float(line.split()[4]) for line in lines)
    assert calibrated < optimized < euler
