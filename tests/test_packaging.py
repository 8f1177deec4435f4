"""What a user installs: the wheel, the registry's archive, a clone, and the example."""

import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import requires
from textwrap import dedent

import pytest
from packaging.requirements import Requirement

import install
from tools import checkpoint
from tools.hosts import OLDEST, PLACEHOLDERS, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PYTHON_BLOCK = re.compile(r"^( *)```(?:python|py)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def tracked(*flags):
    listed = subprocess.check_output(["git", "ls-files", "-zc", *flags], cwd=ROOT, text=True)
    return {name for name in listed.split("\0") if (ROOT / name).is_file()}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Where pip installed the wheel that it built from a git URL."""
    folder = tmp_path_factory.mktemp("installed")
    for name in tracked("--others", "--exclude-standard"):
        (folder / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        content = b"" if name.endswith(".safetensors") else (ROOT / name).read_bytes()  # for speed
        (folder / "source" / name).write_bytes(content)
    git = ["git", "-C", folder / "source", "-c", "user.name=test", "-c", "user.email=test@invalid"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test", "--no-gpg-sign"]):
        subprocess.run([*git, *step], check=True)
    pip = [sys.executable, "-m", "pip", "-q"]
    url = f"git+{(folder / 'source').as_uri()}"
    subprocess.run([*pip, "wheel", "--no-deps", "-w", folder, url], check=True)
    (wheel,) = folder.glob("*.whl")
    flags = ["--no-deps", "--no-compile", f"--target={folder / 'site'}"]
    subprocess.run([*pip, "install", *flags, wheel], check=True)
    return folder / "site"


def run_outside(site, folder, *arguments):
    """Our test torch has no torchvision, which k-diffusion imports and the example never calls."""
    paths = os.pathsep.join(map(str, [site, PLACEHOLDERS]))
    environment = os.environ | {
        "PYTHONPATH": paths,
        "OPTIMIZED_SIGMAS_CACHE": str(folder / "cache"),
    }
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=environment, text=True
    )


def test_the_wheel_holds_every_module_and_no_weights_or_tests(site):
    names = {path.relative_to(site).as_posix() for path in site.rglob("*")}
    folders = ("commands", "nodes", "pipelines", "sd_webui", "sigmas")
    paths = (path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    assert {f"optimized_sigmas/{path.relative_to(ROOT).as_posix()}" for path in paths} <= names
    assert not [name for name in names if "safetensors" in name or "tests" in name]


# One process for all, since each would spend seconds on importing torch.
MANUAL = """
import json, runpy, sys
import optimized_sigmas
site, blocks, commands = json.loads(sys.argv[1])
assert optimized_sigmas.__file__.startswith(site)
for block in blocks:
    exec(block, {"__name__": "__main__"})
for sys.argv in commands:
    try:
        runpy.run_path(f"{site}/bin/{sys.argv[0]}", run_name="__main__")
    except SystemExit as end:
        assert not end.code, sys.argv
assert not {"comfy", "modules", "k_diffusion", "diffusers"} & set(sys.modules)
"""


def test_the_installed_package_runs_the_manuals_examples(site, tmp_path):
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    blocks = [dedent(block[2]) for block in PYTHON_BLOCK.finditer(text)]
    blocks = [block for block in blocks if "from_pretrained" not in block]
    lines = re.findall(
        r"^ *(optimized-sigmas (?:--version|schedule|plot|cache list).*)", text, re.MULTILINE
    )
    commands = [shlex.split(line, comments=True) for line in lines]
    assert blocks and {"schedule", "plot"} <= {command[1] for command in commands}
    (tmp_path / "theirs.txt").write_text("1, 0.8, 0.45, 0")
    run_outside(site, tmp_path, "-c", MANUAL, json.dumps([str(site), blocks, commands]))
    assert list(tmp_path.glob("*.png"))


def test_the_installed_package_runs_the_readmes_diffusers_example(site, tmp_path):
    try:
        checkpoint.download()
    except checkpoint.DownloadError as error:
        pytest.skip(str(error))
    blocks = [block[2] for block in PYTHON_BLOCK.finditer(PAGES[0].read_text("utf-8"))]
    (example,) = [block for block in blocks if "from_pretrained" in block]
    printed = run_outside(site, tmp_path, "-c", f"import torch; torch.manual_seed(0)\n{example}")
    assert int(re.match(r"(\d+) of 20 calls, about", printed)[1]) < 20


def test_the_k_diffusion_example_shows_a_gain(site, tmp_path):
    printed = run_outside(site, tmp_path, ROOT / "examples" / "k_diffusion_model.py")
    euler, optimized, calibrated = (float(line.split()[4]) for line in printed.splitlines()[-3:])
    assert calibrated < optimized < euler


def test_the_registrys_archive_runs_no_installer_or_eval_and_works_under_any_name(tmp_path):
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
