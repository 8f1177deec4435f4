"""Imports go one way, hosts decide nothing, and in the core only the store touches the disk."""

import ast
import re
from importlib import import_module
from importlib.util import resolve_name

import pytest

from tools.hosts import ROOT

ROOMS = [
    *("checks", "noise", "solvers", "steps", "text", "learning", "calibrating", "speeding"),
    *("store", "legacy", "hosting"),
]
HOSTS = "nodes", "sd_webui", "pipelines", "commands"
BEHIND_THE_DOOR = {"learning", "calibrating", "speeding", "store.choosing", "store.nearness"}
HOSTS_OWN = {"comfy", "comfy_extras", "folder_paths", "modules", "gradio", "k_diffusion"}
DISK = re.compile(
    r"\b(open|mkdir|unlink|r?glob|(read|write)_(text|bytes))\(|\b(pathlib|shutil|os)\b"
)


def imports(folder):
    """Each file, with every name that it imports, counted from the repository's root."""
    for file in (ROOT / folder).rglob("*.py"):
        package = ".".join(["optimized_sigmas", *file.relative_to(ROOT).parent.parts])
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                source = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
                for alias in node.names:
                    name = f"{resolve_name(source, package)}.{alias.name}" if source else alias.name
                    yield file.relative_to(ROOT), name.removeprefix("optimized_sigmas.").split(".")


def test_every_room_is_listed_and_has_its_tests():
    found = {path.stem for path in (ROOT / "sigmas").iterdir() if not path.name.startswith("_")}
    assert found == set(ROOMS)
    tested = {path.parent.name for path in (ROOT / "tests" / "sigmas").glob("*/test_*.py")}
    assert tested == set(ROOMS) - {"checks"}


def test_a_room_imports_only_from_those_before_it_and_from_no_host():
    for file, (top, *rest) in imports("sigmas"):
        assert top not in {*HOSTS, *HOSTS_OWN, "tools", "benchmarks"}, file
        room = file.parts[1].removesuffix(".py")
        if top == "sigmas" and room != "__init__" and rest[0] != "legacy":
            assert ROOMS.index(rest[0]) <= ROOMS.index(room), file


def test_the_two_teachers_share_their_pieces_and_do_not_know_each_other():
    calibrating, speeding = (
        {".".join(name[1:3]) for _, name in imports(f"sigmas/{room}")}
        for room in ("calibrating", "speeding")
    )
    pieces = "probe", "bands", "least_squares"
    assert calibrating & speeding >= {f"learning.{piece}" for piece in pieces}
    assert not [name for name in speeding if name.startswith("calibrating")]


@pytest.mark.parametrize("host", HOSTS)
def test_a_host_reaches_the_two_methods_only_through_hosting_and_imports_no_other_host(host):
    for file, (top, *rest) in imports(host):
        assert top not in {*HOSTS, "tools", "benchmarks"} - {host}, file
        if top == "sigmas":
            assert not {rest[0], ".".join(rest[:2])} & BEHIND_THE_DOOR, file
            assert rest[0] != "legacy" or "legacy" in file.parts, file
            assert rest[0] != "hosting" or len(rest) == 2 or rest[1] == "comparison", file


def test_only_its_own_host_imports_diffusers():
    files = [file for top in ("sigmas", *HOSTS) for file, n in imports(top) if n[0] == "diffusers"]
    assert {file.parts[0] for file in files} == {"pipelines"}


def test_the_door_offers_nothing_that_no_host_takes():
    names = (name for host in HOSTS for _, name in imports(host))
    taken = {name[2] for name in names if name[:2] == ["sigmas", "hosting"]}
    offered = {name[-1] for file, name in imports("sigmas/hosting") if file.name == "__init__.py"}
    assert offered <= taken


def test_only_the_doors_know_of_earlier_releases():
    knowing = {
        file.as_posix()
        for file, name in imports("sigmas")
        if name[:2] == ["sigmas", "legacy"] and "legacy" not in file.parts
    }
    doors = "__init__", "store/sharing", "store/catalogue", "store/choosing", "hosting/sped_up"
    assert knowing == {f"sigmas/{door}.py" for door in doors}


def test_the_tools_do_not_import_the_benchmarks():
    assert not [file for file, name in imports("tools") if name[0] == "benchmarks"]


def test_only_the_store_touches_the_disk():
    files = (ROOT / "sigmas").rglob("*.py")
    assert {file.parent.name for file in files if DISK.search(file.read_text("utf-8"))} == {"store"}


@pytest.mark.parametrize(
    "name",
    [
        *("calibration.calibrate", "calibration.EFFORTS", "calibration.Report"),
        *("calibration.CalibrationError", "calibration.load_calibration"),
        *("calibration.fingerprint.fingerprint", "calibration.sharing.to_record"),
        *("calibration.sharing.from_record", "calibration.sharing.read_calibration"),
        *("calibration.store.Setting", "calibration.store.calibrate_and_store"),
        *("cli.main", "cache.Cache", "schedule.optimize_sigmas", "solvers.plan_solver"),
        *("text.read_sigmas", "robust.sample_robust", "sampling.sample_unipc"),
    ],
)
def test_an_earlier_import_path_still_works(name):
    module, _, attribute = name.rpartition(".")
    assert getattr(import_module(f"optimized_sigmas.sigmas.{module}"), attribute)
