"""What a user installs: the wheel, the registry's archive, a clone, and the example."""

import importlib.util
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import requires

import pytest
from packaging.requirements import Requirement

import install
from tools.hosts import OLDEST, ROOT


def test_the_wheel_holds_the_core_and_no_weights_and_runs_outside_the_checkout(tmp_path):
    unbuilt = shutil.ignore_patterns(".*", "output", "build", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=unbuilt)
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, source], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
        archive.extractall(tmp_path / "site")
    folders = ("commands", "nodes", "sd_webui", "sigmas")
    paths = (path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    modules = {path.relative_to(ROOT).as_posix() for path in paths}
    assert {f"optimized_sigmas/{module}" for module in modules} <= names
    assert not [name for name in names if "safetensors" in name or "tests/" in name]

    script = (
        "import sys; from optimized_sigmas.commands import cli; assert 'site' in cli.__file__;"
        "cli.main(); assert not {'comfy', 'modules', 'k_diffusion'} & set(sys.modules)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, "schedule", "flux", "--steps=4", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    assert len(json.loads(printed)["sigmas"]) == 5


def test_the_registrys_archive_runs_no_installer_or_eval_and_works_under_any_name(tmp_path):
    def tracked(*flags):
        listed = subprocess.check_output(["git", "ls-files", "-zc", *flags], cwd=ROOT, text=True)
        return set(listed.split("\0")) - {""}

    archive = tmp_path / "Optimized Sigmas-1.0"
    for name in tracked() - tracked("--ignored", "--exclude-from=.comfyignore"):
        (archive / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, archive / name)
    forbidden = re.compile(r"\bsubprocess\b|\bos\.system\b|(?<![\w.])(eval|exec)\(")
    assert forbidden.search((ROOT / "install.py").read_text("utf-8"))
    assert not [p for p in archive.rglob("*.py") if forbidden.search(p.read_text("utf-8"))]
    assert not list(archive.rglob("*.safetensors"))

    (tmp_path / "editor.json").write_text('{"nodes": []}')
    command = [sys.executable, "-I", archive, "measure", "127.0.0.1", tmp_path / "editor.json"]
    refusal = subprocess.run(command, capture_output=True, text=True)
    assert refusal.returncode == 2 and "holds no nodes" in refusal.stderr


def test_the_registrys_fields_have_its_forms_and_name_the_oldest_tested_comfyui():
    text = (ROOT / "pyproject.toml").read_text("utf-8")
    assert re.search(r'^version = "\d+\.\d+\.\d+"$', text, re.MULTILINE)
    assert '\nlicense = { file = "LICENSE" }\n' in text
    assert f'\nrequires-comfyui = ">={OLDEST.version}"\n' in text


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
