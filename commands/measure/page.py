"""The report: one HTML page that holds its images, runs no script and loads nothing."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from xml.etree.ElementTree import Element, tostring

from PIL import Image

from ...sigmas.hosting import DEFAULT_SPEED, percent_off
from .chart import COLOURS, chart
from .findings import Findings
from .markup import tag
from .methods import YOURS
from .renders import Render
from .results import Measurement, Result, cheapest_match, closest_peer, rivals_of, verdicts

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LARGEST = (1536, 640)
_STYLE = """
:root { color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
.headline { font-size: 1.25rem; font-weight: 600 }
article { margin-top: 3rem } h3 { margin-bottom: .3rem } ul { margin-top: 0 }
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


def page(findings: Findings) -> str:
    title = f"Samplers measured on {', '.join(each.file for each in findings.measurements)}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _STYLE),
    )
    first, *others = findings.headlines()
    body = tag("body", tag("h1", title), tag("p", first, class_="headline"), _list(others))
    body.extend(_worst_image(findings))
    body.extend([tag("h2", "Summary to share"), tag("pre", findings.summary(), class_="scroll")])
    body.extend([tag("p", _METHOD), *map(_workflow, findings.measurements)])
    return "<!doctype html>\n" + tostring(
        tag("html", head, body, lang="en"), "unicode", method="html"
    )


def _worst_image(findings: Findings) -> list[Element]:
    """Shows the image that is furthest off at the leading setting, beside the workflow's own."""
    if not findings.speed_ups:
        return []
    measurement, ours = findings.worst_of(findings.speed_ups[0])
    yours = (each for each in measurement.results if each.method == YOURS)
    about = f"{measurement.file}: {_title(measurement, ours.worst)}"
    return [tag("h2", "The worst image"), tag("p", about), _figures([*yours, ours], ours.worst)]


def _workflow(measurement: Measurement) -> Element:
    results = measurement.results
    facts = [cheapest_match(results), *(f"Model: {name}" for name in measurement.model_files)]
    part = tag("article", tag("h1", measurement.file), _list(facts))
    part.extend([tag("h2", "Error against passes"), tag("p", "Lower left is better.")])
    part.extend([chart(results), tag("h2", "Verdict")])
    for name, lines in verdicts(results).items():
        part.extend([tag("h3", name), _list(lines)])
    if measurement.failures:
        reasons = [f"{method.name}: {reason}" for method, reason in measurement.failures.items()]
        part.extend([tag("h3", "Could not run"), _list(reasons)])
    part.extend([tag("h2", "All methods"), _table(results), tag("h2", "Images")])
    part.extend(_case(measurement, number) for number in range(len(measurement.prompts)))
    return part


def _title(measurement: Measurement, number: int) -> str:
    return f"{measurement.prompts[number]} (seed {measurement.results[0].renders[number].seed})"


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


def _case(measurement: Measurement, number: int) -> Element:
    """The long run, yours, and Speed Up and calibrated with their rivals. The rest fold away."""
    results = measurement.results
    front = [r for kind in ("reference", "yours") for r in results if r.method.kind == kind]
    for ours in [result for result in results if result.method.speed == DEFAULT_SPEED]:
        front += filter(None, [ours, closest_peer(ours, results)])
    for ours in [result for result in results if result.method.kind == "calibrated"][-1:]:
        front += [each for each in (ours, *rivals_of(ours, results)) if each not in front]
    rest = [result for result in results if result not in front]
    return tag(
        "section",
        tag("h3", _title(measurement, number)),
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
