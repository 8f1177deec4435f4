"""The report: one HTML page that holds its images, runs no script and loads nothing."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element, tostring

from PIL import Image

from ...sigmas.hosting import DEFAULT_SPEED, percent_off
from .chart import COLOURS, chart
from .markup import tag
from .methods import Method
from .renders import Render
from .results import Result, closest_peer, headlines, rivals_of, verdicts

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LARGEST = (1536, 640)
_STYLE = """
:root { color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
.headline { font-size: 1.25rem; font-weight: 600 }
h3 { margin-bottom: .3rem } ul { margin-top: 0 }
svg { max-width: 46rem; font-size: 13px } svg text { fill: currentColor } line { stroke: #8884 }
.scroll { overflow-x: auto } table { border-collapse: collapse; white-space: nowrap }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #8884 }
tr > :first-child { text-align: left }
.images { display: grid; gap: .8rem; grid-template-columns: repeat(auto-fill, minmax(13rem, 1fr)) }
.wide { grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)) }
figure { margin: 0; font-size: .85rem } img { width: 100%; display: block }
summary { margin: .6rem 0; cursor: pointer }
"""
_METHOD = (
    "Each image is compared with a long run from the same noise and the same first sigma. Error "
    "is the RMS difference in levels of 255, and structure error is 1 − SSIM. Speed Up aims at "
    "your own image instead, so it is judged by “% off”: the RMS distance from your own latent, "
    "as a share of that latent's RMS. All measure closeness, not beauty. A pass is one trip of "
    "one image through the network, so a guided step is two. Seconds are the median of the "
    "sampling alone. Calibrating is counted in neither. "
    "The stock pair and cache in each verdict are picked with hindsight."
)


def page(
    title: str,
    facts: Sequence[str],
    prompts: Sequence[str],
    results: Sequence[Result],
    failures: Mapping[Method, str],
) -> str:
    """`prompts` has one entry for each case."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _STYLE),
    )
    body = tag(
        "body",
        tag("h1", title),
        *(tag("p", line, class_="headline") for line in headlines(results)),
        _list(facts),
    )
    body.extend([tag("h2", "Error against passes"), tag("p", "Lower left is better.")])
    body.extend([chart(results), tag("h2", "Verdict")])
    for name, lines in verdicts(results).items():
        body.extend([tag("h3", name), _list(lines)])
    if failures:
        reasons = [f"{method.name}: {reason}" for method, reason in failures.items()]
        body.extend([tag("h3", "Could not run"), _list(reasons)])
    body.extend([tag("h2", "All methods"), _table(results), tag("p", _METHOD), tag("h2", "Images")])
    body.extend(_case(number, prompt, results) for number, prompt in enumerate(prompts))
    return "<!doctype html>\n" + tostring(
        tag("html", head, body, lang="en"), "unicode", method="html"
    )


def _list(lines: Sequence[str]) -> Element:
    return tag("ul", *(tag("li", line) for line in lines))


def _table(results: Sequence[Result]) -> Element:
    titles = ("method", "passes", "seconds", "error", "structure error", "against yours")
    table = tag("table", tag("tr", *(tag("th", title) for title in titles)))
    for result in sorted(results, key=lambda each: (each.score.passes, each.score.error)):
        dot = tag("span", "● ", style=f"color: {COLOURS.get(result.method.kind, 'inherit')}")
        figures = (
            f"{result.score.passes:.4g}",
            f"{result.seconds:.2f}",
            f"{result.score.error:.2f}",
            f"{result.structure_error:.4f}",
            percent_off(result.own_error) if result.own_error else "same",
        )
        cells = (tag("td", figure) for figure in figures)
        table.append(tag("tr", tag("td", dot, result.method.name), *cells))
    return tag("div", table, class_="scroll")


def _case(number: int, prompt: str, results: Sequence[Result]) -> Element:
    """The long run, yours, and Speed Up and calibrated with their rivals. The rest fold away."""
    front = [r for kind in ("reference", "yours") for r in results if r.method.kind == kind]
    for ours in [result for result in results if result.method.speed == DEFAULT_SPEED]:
        front += filter(None, [ours, closest_peer(ours, results)])
    for ours in [result for result in results if result.method.kind == "calibrated"][-1:]:
        front += [each for each in (ours, *rivals_of(ours, results)) if each not in front]
    rest = [result for result in results if result not in front]
    seed = next(iter(front[0].renders[number].stages.values())).seed
    return tag(
        "section",
        tag("h3", f"{prompt} (seed {seed})"),
        _figures(front, number),
        tag("details", tag("summary", f"{len(rest)} more methods"), _figures(rest, number)),
    )


def _figures(results: Sequence[Result], number: int) -> Element:
    grid = tag("div", class_="images")
    for result in results:
        render, name = result.renders[number], result.method.name
        source, (width, height) = _embedded(render)
        if width > 2 * height:
            grid.set("class", "images wide")
        figures = f"{render.passes:.4g} passes, error {result.errors[number]:.2f}"
        if own_error := result.own_errors[number]:
            figures += f", {percent_off(own_error)} yours"
        caption = tag("figcaption", tag("b", name), tag("br"), figures)
        grid.append(tag("figure", tag("img", src=source, alt=name), caption))
    return grid


def _embedded(render: Render) -> tuple[str, tuple[int, int]]:
    content = io.BytesIO()
    with Image.open(render.picture) as image:
        image.thumbnail(_LARGEST)
        image.save(content, "JPEG", quality=90, subsampling=0)
        return f"data:image/jpeg;base64,{base64.b64encode(content.getvalue()).decode()}", image.size
