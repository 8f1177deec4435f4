"""The arguments of `optimized-sigmas measure`, and its course from workflow to page."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ...sigmas.hosting import MAX_CALIBRATED_STEPS
from .client import Client
from .methods import methods_for
from .page import page
from .rendering import Renderer
from .renders import Renders
from .results import headlines, scored, verdicts
from .rewrite import Case
from .subject import Subject, find_subject
from .workflow import read_workflow

ABOUT = "compare Speed Up and samplers on your own workflow, in your running ComfyUI"
PROMPTS = (
    "a close portrait of an old fisherman in a knitted cap, window light",
    "a busy night market in the rain, neon signs, wide shot",
)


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
    add("workflow", type=Path, help="a saved workflow, or a PNG or WebP that it made")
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
    cause = "The workflow has no single text prompt that could be found"
    if given:
        raise ValueError(f"{cause}. Say where prompts go, such as with --prompt-input 6.text.")
    _say(f"{cause}, so only the seed varies. --prompt-input says where prompts go.")
    return [None]


def measure(arguments: argparse.Namespace) -> None:
    client = Client(arguments.address)
    graph = read_workflow(arguments.workflow, client.definitions)
    output: Path = arguments.output
    if output.suffix.lower() not in (".html", ".htm") or output.is_dir():
        raise ValueError(f"--output is {output}; give the name of an .html file.")
    definitions = client.definitions()
    subject = find_subject(graph, definitions, arguments.sampler_node, arguments.prompt_input)
    _check_pairs(arguments.pair, definitions)
    prompts = _prompts(subject, arguments.prompt)
    # Each prompt has its own seeds, and keeps them when more are asked for.
    cases = [
        Case(prompt, 1000 * number + seed)
        for number, prompt in enumerate(prompts)
        for seed in range(arguments.seeds)
    ]
    renders = Renders(output.with_suffix(".renders"))
    renders.folder.mkdir(parents=True, exist_ok=True)
    renderer = Renderer(client, subject, renders, _say)
    resume = "Finished renders are kept, and the same command resumes."
    try:
        own = renderer.warm_up()
        steps, long = sorted(set(arguments.steps)), arguments.reference_steps
        methods = methods_for(list(own.values()), steps, long, arguments.pair, definitions)
        done, failures = renderer.render_all(methods, cases, own)
    except KeyboardInterrupt:
        _say(f"Stopped. {resume}")
        raise SystemExit(130) from None
    except OSError as error:
        raise OSError(f"{error} {resume}") from error

    results = scored(done)
    settings = "; ".join(f"{stage.sampler}, {stage.steps} steps" for stage in own.values())
    facts = [
        f"Your settings: {settings}.",
        f"Images for each method: {len(cases)}.",
        *(f"Model: {name}" for name in subject.model_files),
    ]
    texts = [subject.own_prompt if case.prompt is None else case.prompt for case in cases]
    html = page(f"Samplers measured on {arguments.workflow.name}", facts, texts, results, failures)
    output.write_text(html, encoding="utf-8", errors="replace")
    for name, lines in verdicts(results).items():
        print(name, *lines, sep="\n  ")
    print(*headlines(results), f"Wrote {output}", sep="\n")
