"""The arguments of `optimized-sigmas measure`, and its course from workflows to a verdict."""

from __future__ import annotations

import argparse
import json
import sys
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...sigmas.checks import check_number
from ...sigmas.hosting import MAX_CALIBRATED_STEPS
from .client import Client
from .findings import Findings
from .methods import SPEED_UP, methods_for
from .page import page
from .rendering import Renderer
from .renders import Renders
from .results import Measurement, scored
from .rewrite import Case
from .subject import RUN, Subject, find_subject
from .workflow import Graph, read_workflow

ABOUT = "compare Speed Up and samplers on your own workflows, in your running ComfyUI"
PROMPTS = (
    "a close portrait of an old fisherman in a knitted cap, window light",
    "a busy night market in the rain, neon signs, wide shot",
)
_NO_PROMPT = "The workflow has no single text prompt that could be found"
_RESUME = "Finished renders are kept, and the same command resumes."


def _between(lowest: int, highest: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or not lowest <= int(text) <= highest:
            raise argparse.ArgumentTypeError(f"{text!r} is not from {lowest} to {highest}")
        return int(text)

    return count


def arguments_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    add = parser.add_argument

    def add_repeated(flag: str, metavar: str, about: str) -> None:
        add(flag, action="append", default=[], metavar=metavar, help=f"{about}; may be repeated")

    add("address", help="such as http://127.0.0.1:8188")
    add("workflow", type=Path, nargs="+", help="saved workflows, or PNGs or WebPs that they made")
    add(
        "--max-error",
        type=float,
        default=0,
        metavar="SHARE",
        help="try this limit too, such as 0.05 for 5%% off; exit with 1 if an image is over it",
    )
    add("--json", action="store_true", help="print the figures as one JSON object")
    add("--ignore-learnt", action="store_true", help="use nothing that the server has stored")
    add("-o", "--output", type=Path, default=Path("measured.html"), help="default measured.html")
    steps = _between(1, MAX_CALIBRATED_STEPS)
    add("--steps", type=steps, nargs="+", default=[8], help="counts to try (default 8)")
    add("--seeds", type=_between(1, 100), default=2, help="seeds for each prompt (default 2)")
    add("--reference-steps", type=_between(10, 1000), default=60, help="the long run (default 60)")
    add_repeated("--prompt", "TEXT", "a prompt beside the workflow's own, in place of our two")
    add_repeated("--prompt-input", "NODE.INPUT", "where prompts go, if that is not found")
    add_repeated("--pair", "SAMPLER/SCHEDULER", "one more stock pair")
    add_repeated("--sampler-node", "NODE", "vary only this sampler")
    return parser


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _check_pairs(pairs: list[str], definitions: Mapping[str, Any]) -> None:
    offered = definitions["KSampler"]["input"]["required"]
    for pair in pairs:
        for name, given in zip(
            ("sampler_name", "scheduler"), pair.partition("/")[::2], strict=True
        ):
            kind, *details = offered[name]
            if given not in (details[0]["options"] if kind == "COMBO" else kind):
                raise ValueError(f"--pair {pair}: KSampler has no {name} {given!r}.")


def _prompts(subject: Subject, given: list[str]) -> list[str | None]:
    if subject.prompt_places:
        return [None, *dict.fromkeys(given or PROMPTS)]
    _say(f"{_NO_PROMPT}, so only the seed varies. --prompt-input says where prompts go.")
    return [None]


def _check_server(arguments: argparse.Namespace, definitions: Mapping[str, Any]) -> None:
    """ComfyUI drops an input that it does not know, which would give a false verdict."""
    for is_asked, flag, node, name in (
        (arguments.max_error, "--max-error", SPEED_UP, "max_error"),
        (arguments.ignore_learnt, "--ignore-learnt", RUN, "scratch_cache"),
    ):
        if is_asked and name not in definitions.get(node, {}).get("input", {}).get("optional", {}):
            raise ValueError(
                f"That ComfyUI's Optimized Sigmas is too old for {flag}. Update it, and restart."
            )


def _subject(
    path: Path, graph: Graph, arguments: argparse.Namespace, definitions: Mapping[str, Any]
) -> Subject:
    try:
        subject = find_subject(graph, definitions, arguments.sampler_node, arguments.prompt_input)
        if arguments.prompt and not subject.prompt_places:
            raise ValueError(
                f"{_NO_PROMPT}. Say where prompts go, such as with --prompt-input 6.text."
            )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if not arguments.ignore_learnt:
        return subject
    # Each workflow has a cache of its own, and the same one when the command resumes.
    number = 1 + zlib.crc32(json.dumps(subject.graph, sort_keys=True).encode())
    return replace(subject, scratch_cache=number)


def _measured(
    path: Path, renderer: Renderer, arguments: argparse.Namespace, definitions: Mapping[str, Any]
) -> Measurement:
    _say(f"Running {path} once, to load its models.")
    subject = renderer.subject
    # Each prompt has its own seeds, and keeps them when more are asked for.
    cases = [
        Case(prompt, 1000 * number + seed)
        for number, prompt in enumerate(_prompts(subject, arguments.prompt))
        for seed in range(arguments.seeds)
    ]
    try:
        own = renderer.warm_up()
        steps, long = sorted(set(arguments.steps)), arguments.reference_steps
        methods = methods_for(
            list(own.values()), steps, long, arguments.pair, definitions, arguments.max_error
        )
        done, failures = renderer.render_all(methods, cases, own)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except OSError as error:
        raise OSError(f"{error} {_RESUME}") from error
    return Measurement(
        file=path.name,
        model_files=subject.model_files,
        prompts=[subject.own_prompt if case.prompt is None else case.prompt for case in cases],
        results=scored(done),
        failures=failures,
    )


def measure(arguments: argparse.Namespace) -> int:
    """Returns the exit status. Every workflow is checked before the first is rendered."""
    client, paths = Client(arguments.address), list(dict.fromkeys(arguments.workflow))
    check_number("--max-error", arguments.max_error, 0, 1)
    graphs = {path: read_workflow(path, client.definitions) for path in paths}
    output: Path = arguments.output
    if output.suffix.lower() not in (".html", ".htm") or output.is_dir():
        raise ValueError(f"--output is {output}; give the name of an .html file.")
    definitions = client.definitions()
    subjects = {path: _subject(path, graphs[path], arguments, definitions) for path in paths}
    _check_server(arguments, definitions)
    _check_pairs(arguments.pair, definitions)
    renders = Renders(output.with_suffix(".renders"))
    renders.folder.mkdir(parents=True, exist_ok=True)
    try:
        measurements = [
            _measured(path, Renderer(client, subject, renders, _say), arguments, definitions)
            for path, subject in subjects.items()
        ]
    except KeyboardInterrupt:
        _say(f"Stopped. {_RESUME}")
        raise SystemExit(130) from None

    findings = Findings(measurements, arguments.max_error)
    output.write_text(page(findings), encoding="utf-8", errors="replace")
    text = "\n".join([*findings.headlines(), "", findings.summary(), "", f"Wrote {output}"])
    print(text, file=sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        print(json.dumps(findings.as_data()))
    return 1 if findings.has_held is False else 0
