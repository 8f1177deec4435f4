"""Sets up .venv and the test ComfyUI if needed, then runs a task in them.

python tools/run.py comfyui      open a ComfyUI with a small model and a working graph
python tools/run.py demo         draw output/demo.png with google/ddpm-cifar10-32, a download
python tools/run.py test [...]   run the tests; arguments go to pytest
python tools/run.py lint         ruff and mypy
python tools/run.py quality      the quality benchmark; see --help
python tools/run.py speed        the speed and memory benchmark
python tools/run.py setup        only set up
"""

from __future__ import annotations

import hashlib
import os
import signal
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
MODULES = {
    "comfyui": "tools.comfy.playground",
    "demo": "benchmarks.demo",
    "test": "pytest",
    "quality": "benchmarks.quality",
    "speed": "benchmarks.speed",
}
# Each process starts a ComfyUI of its own, so more than a few only fill the memory.
WHOLE_SUITE = "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", "--no-loadscope-reorder"


def python(*arguments: str | Path, cwd: str | Path = ROOT) -> None:
    """Ends only after the task, which needs time to stop its servers."""
    stopped = []

    def pass_on(number: int, _: object) -> None:
        stopped.append(number)
        # As Ctrl+C, which every task cleans up after. A terminal has sent that one itself.
        if number != signal.SIGINT:
            task.send_signal(signal.SIGINT)

    # Before the task starts: it would inherit the ignored Ctrl+C of a background job.
    signal.signal(signal.SIGINT, pass_on)
    with subprocess.Popen([PYTHON, *arguments], cwd=cwd) as task:
        for name in ("SIGTERM", "SIGHUP") if os.name != "nt" else ():
            if signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:  # as under nohup
                signal.signal(getattr(signal, name), pass_on)
    if stopped or task.returncode:
        sys.exit(128 + stopped[0] if stopped else task.returncode)


def set_up() -> None:
    inputs = ("pyproject.toml", "tools/requirements.txt", "tools/hosts.py")
    wanted = hashlib.sha256(b"".join((ROOT / name).read_bytes() for name in inputs)).hexdigest()
    stamp = VENV / "set-up-for"
    if stamp.exists() and stamp.read_text() == wanted and (ROOT / ".hosts").exists():
        return
    print("Setting up .venv and .hosts: about 2 GB and a few minutes, once.", flush=True)
    if not PYTHON.exists():
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    python(ROOT / "tools" / "hosts.py")
    stamp.write_text(wanted)


def lint() -> None:
    python("-m", "ruff", "check", ".")
    python("-m", "ruff", "format", "--check", ".")
    # mypy takes a package's name from its folder, and the checkout may have any name.
    with tempfile.TemporaryDirectory() as folder:
        links = {
            "optimized_sigmas": ROOT,
            "benchmarks": ROOT / "benchmarks",
            "tools": ROOT / "tools",
        }
        for name, target in links.items():
            (Path(folder) / name).symlink_to(target, target_is_directory=True)
        options = [f"--config-file={ROOT}/pyproject.toml", f"--cache-dir={ROOT}/.mypy_cache"]
        python("-m", "mypy", *options, *(f"-p{name}" for name in links), cwd=folder)


def main() -> None:
    task, *arguments = sys.argv[1:] or [""]
    if task not in (*MODULES, "lint", "setup"):
        sys.exit(__doc__)
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("Optimized Sigmas needs Python 3.10 or later.")
    set_up()
    if task == "lint":
        lint()
    elif task == "test" and not arguments:
        python("-m", "pytest", *WHOLE_SUITE)
    elif task in MODULES:
        python("-m", MODULES[task], *arguments)


if __name__ == "__main__":
    main()
