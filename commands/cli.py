"""The `optimized-sigmas` command."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..sigmas import (
    Cache,
    NoiseSchedule,
    calibration_to_text,
    format_sigmas,
    optimize_sigmas,
    plot_sigmas,
    read_sigmas,
    save_calibration,
)
from ..sigmas.noise.noise_schedule import NAMES
from ..sigmas.solvers.polynomials import POLYNOMIALS
from ..sigmas.steps.options import OBJECTIVES, PRESETS, STARTS, parse_order
from ..sigmas.store.catalogue import (
    KINDS,
    Entry,
    entry_with_id,
    import_learnt,
    list_stored,
    redo_stored,
    remove_stored,
)
from ..sigmas.store.key import CALIBRATION
from ..sigmas.store.paths import clear_paths
from ..sigmas.store.sharing import read_learnt
from ..sigmas.text.lists import FORMATS
from ..sigmas.text.plot import AXES
from .installation import default_cache, pack_version
from .measure import command as measuring
from .mistaken_files import advice_on

_OPTIONS = ("denoise", "preset", "p", "start", "polynomial", "objective", "min_step", "boundary")


def _cache(arguments: argparse.Namespace) -> Cache:
    return Cache(arguments.cache) if arguments.cache else default_cache()[0]


def _named_cache(arguments: argparse.Namespace) -> Cache:
    """Says which cache is in use, since each host has its own and scripts have another."""
    cache, whose = (Cache(arguments.cache), "") if arguments.cache else default_cache()
    print(f"Cache folder: {cache.folder}" + f" ({whose})" * bool(whose))
    return cache


def _optimized(arguments: argparse.Namespace) -> tuple[NoiseSchedule, torch.Tensor]:
    schedule = NoiseSchedule.named(arguments.model, shift=arguments.shift)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    order, cache = parse_order(arguments.order), _cache(arguments)
    return schedule, optimize_sigmas(schedule, arguments.steps, order=order, cache=cache, **options)


def _schedule(arguments: argparse.Namespace) -> None:
    schedule, sigmas = _optimized(arguments)
    print(format_sigmas(sigmas, "json" if arguments.json else arguments.format, schedule))


def _plot(arguments: argparse.Namespace) -> None:
    schedule, sigmas = _optimized(arguments)
    curves = {f"{arguments.model}, optimized": sigmas}
    curves |= {str(path): read_sigmas(path, schedule) for path in arguments.compare}
    plot_sigmas(curves, arguments.axis, schedule.flow).save(arguments.output)
    print(f"Wrote {arguments.output}")


def _list(arguments: argparse.Namespace) -> None:
    cache = _cache(arguments) if arguments.json else _named_cache(arguments)
    entries = list_stored(cache)
    files = {file for kind in KINDS for file in cache.files(kind)}
    unreadable = sorted(path.name for path in files - {entry.path for entry in entries})
    sigmas = [
        {"id": path.stem.split("-")[1][:10]} | {n: record.key.get(n) for n in ("steps", "denoise")}
        for path, record in cache.records("sigmas").items()
    ]
    if arguments.json:
        listed = {"learnt": list(map(_as_data, entries)), "sigmas": sigmas}
        print(json.dumps({"folder": str(cache.folder), **listed, "unreadable": unreadable}))
        return
    for entry in entries:
        print(f"{entry.id}  {entry.kind:<11}  {entry} ({entry.notes})")
    for name in unreadable:
        print(f"{name} (cannot be read)")
    for each in sigmas:
        print("{id}  sigmas       steps={steps!s:.24}  denoise={denoise!s:.24}".format(**each))


def _as_data(entry: Entry) -> dict[str, Any]:
    return {
        **{name: getattr(entry, name) for name in ("id", "kind", "model", "steps", "made")},
        "file": entry.path.name,
        "text": f"{entry} ({entry.notes})",
    }


def _remove(arguments: argparse.Namespace) -> None:
    print(f"Removed: {remove_stored(_named_cache(arguments), arguments.id)}")


def _redo(arguments: argparse.Namespace) -> None:
    entry = redo_stored(_named_cache(arguments), arguments.id)
    render = "that uses this" if entry.kind == CALIBRATION else "with the speed `learn`"
    print(f"The next render {render} will replace it: {entry}")


def _clear(arguments: argparse.Namespace) -> None:
    cache = _named_cache(arguments)
    print(f"Deleted {cache.clear('sigmas')} sets of sigmas.")
    print(f"Deleted {clear_paths(cache)} measured paths.")
    if arguments.calibrations:
        print(f"Deleted {sum(map(cache.clear, KINDS))} calibrations and speed-ups.")
    elif kept := sum(len(cache.files(kind)) for kind in KINDS):
        print(f"Kept {kept} calibrations and speed-ups; --calibrations deletes those too.")


def _export(arguments: argparse.Namespace) -> None:
    calibration = entry_with_id(_cache(arguments), arguments.id).learnt
    if arguments.output is None:
        print(calibration_to_text(calibration))
    else:
        save_calibration(calibration, arguments.output)
        print(f"Wrote {arguments.output}")


def _import(arguments: argparse.Namespace) -> None:
    try:
        learnt = read_learnt(arguments.file)
    except ValueError as error:
        raise ValueError(advice_on(arguments.file) or str(error)) from error
    if entry := import_learnt(_named_cache(arguments), learnt):
        print(f"Imported: {entry}")
    else:
        print("The cache has one for this model and setting already, and keeps it.")


def _parser() -> argparse.ArgumentParser:
    folder = argparse.ArgumentParser(add_help=False)
    folder.add_argument(
        "--cache",
        type=Path,
        default=argparse.SUPPRESS,
        metavar="FOLDER",
        help="a cache folder; by default that of the host that holds this pack",
    )
    sigmas = argparse.ArgumentParser(add_help=False, parents=[folder])
    sigmas.add_argument("model", help=f"a noise schedule: {', '.join(NAMES)}")
    sigmas.add_argument("--steps", type=int, default=8, help="model calls (default 8)")
    sigmas.add_argument("--denoise", type=float, default=1.0, help="below 1 for img2img")
    sigmas.add_argument("--shift", type=float, help="a flow model's shift, as a factor")
    sigmas.add_argument("--boundary", type=float, help="a sigma on which a step lands")
    sigmas.add_argument("--preset", choices=PRESETS, default="paper")
    sigmas.add_argument("--p", type=float, help="the power of sigma in the prediction error")
    sigmas.add_argument("--start", choices=STARTS)
    sigmas.add_argument("--order", default="", help="1 to 3, or one for each step: 1,2,2,1")
    sigmas.add_argument("--polynomial", choices=POLYNOMIALS)
    sigmas.add_argument("--objective", choices=OBJECTIVES)
    sigmas.add_argument("--min-step", type=float, help="the shortest step in lambda")

    parser = argparse.ArgumentParser(
        prog="optimized-sigmas", description="Print sigmas, measure a workflow, or manage a cache."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {pack_version()}")
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(group: Any, name: str, run: object, parent: Any, about: str) -> Any:
        added = group.add_parser(name, parents=[parent], help=about, description=about)
        added.set_defaults(run=run)
        return added

    schedule = command(commands, "schedule", _schedule, sigmas, "print optimized sigmas")
    schedule.add_argument("--format", choices=FORMATS, default="list")
    schedule.add_argument("--json", action="store_true", help="the same as --format json")

    plot = command(commands, "plot", _plot, sigmas, "draw optimized sigmas")
    plot.add_argument("--axis", choices=AXES, default="sigma")
    plot.add_argument("-o", "--output", type=Path, default=Path("sigmas.png"))
    plot.add_argument("--compare", type=Path, nargs="+", default=[], help="text files of sigmas")

    command(commands, "measure", measuring.measure, measuring.arguments_parser(), measuring.ABOUT)

    actions = command(
        commands, "cache", _list, folder, "list, remove or redo what is stored"
    ).add_subparsers()
    listing = command(actions, "list", _list, folder, "list the cached results")
    listing.add_argument("--json", action="store_true", help="as one JSON object")
    clear = command(actions, "clear", _clear, folder, "delete cached sigmas and measured paths")
    clear.add_argument("--calibrations", action="store_true", help="and all that was learnt")

    for name, run, about in [
        ("remove", _remove, "delete one calibration or speed-up"),
        ("redo", _redo, "have one replaced at its next use, or by the next `learn`"),
    ]:
        command(actions, name, run, folder, about).add_argument("id", help="from `cache list`")

    export = command(
        commands, "export", _export, folder, "copy a calibration or speed-up out of the cache"
    )
    export.add_argument("id", help="as shown by `cache list`")
    export.add_argument("output", type=Path, nargs="?", help="a .safetensors file; else text")

    import_ = command(
        commands, "import", _import, folder, "copy a calibration or speed-up into the cache"
    )
    import_.add_argument("file", type=Path, help="a .safetensors file, or one with its text")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv, argparse.Namespace(cache=None, json=False))
    try:
        return arguments.run(arguments) or 0
    except (ValueError, OSError) as error:
        print(f"optimized-sigmas: {error}", file=sys.stderr)
        return 2
