"""The report of a job: in its images, in the history and in the log."""

import json
import logging
from contextlib import contextmanager
from importlib import import_module

import pytest
from PIL import Image

from optimized_sigmas.sigmas import Outcome
from support.graphs import pack
from support.workflows import MODEL, Result, graph, ksampler
from tools.comfy.server import node

jobs, status = pack.jobs, pack.status
REPORT = "optimized_sigmas_report"


def from_history(server, job):
    server.finish(job)
    return server.report(job)


def from_image(server, job):
    (entry,) = server.finish(job)["image"]["images"]
    text = Image.open(server.folder / "output" / entry["filename"]).text
    return json.loads(text.get(REPORT, "null"))


def test_the_history_and_the_image_say_what_calibrated_did_even_from_the_cache(server):
    nodes = {"sample": ksampler("calibrated", "normal", steps=3, cfg=2.2)}
    first, waiting = server.queue(graph(**nodes)), server.queue(graph(**nodes))
    server.finish(waiting)
    later = server.queue(graph(**nodes))
    for job, is_cached in [(later, True), (waiting, True), (first, False)]:
        report = from_history(server, job)
        (entry,) = report["samplers"]
        assert (entry["node"], entry["calls"], entry["is_cached"]) == ("sample", 3, is_cached)
        assert "3 steps" in entry["text"] and not report["notes"]
        assert from_image(server, job) == report


def test_the_report_has_the_calls_that_reached_the_network_and_the_overridden_speed_up(server):
    nodes = graph(
        early=node("OptimizedSigmasSpeedUp", model=MODEL, speed="gentle"),
        late=node("OptimizedSigmasSpeedUp", model=["early", 0], speed="fast"),
        sample=ksampler("euler", "normal", model=["late", 0], steps=14),
    )
    calls = len(Result(server, nodes).calls)
    report = from_history(server, server.queue(nodes))
    ((entry,), (note,)) = report["samplers"], report["notes"]
    assert (entry["speed_up"], entry["calls"], entry["is_cached"]) == ("late", calls, True)
    assert report["saved_calls"] == 14 - calls > 0
    assert entry["text"].startswith(f"{calls} of 14 calls, about ")
    assert note["node"] == "early" and "Another Speed Up" in note["text"]


def test_a_graph_without_us_has_no_report_even_if_it_brings_one(server):
    stale = {REPORT: {"samplers": []}}
    nodes = graph(sample=ksampler("euler", "normal"))
    body = {"prompt": nodes, "extra_data": stale | {"extra_pnginfo": stale}}
    job = server.request("/prompt", body)["prompt_id"]
    assert from_history(server, job) is None is from_image(server, job)


def queued(seed, saved="second", cached=()):
    """Two samplers in a row, as the server's handler leaves their request."""
    nodes = {
        "first": node("KSampler", sampler_name="calibrated", seed=seed),
        "second": node("KSampler", latent_image=["first", 0]),
        "save": node("SaveLatent", samples=[saved, 0]),
    }
    body = jobs.on_prompt({"prompt": nodes})
    jobs.job_with_id(body["prompt_id"]).begin(["save"], cached)
    return body


@contextmanager
def running(body, name):
    with import_module("comfy_execution.utils").CurrentNodeContext(body["prompt_id"], name):
        yield body["extra_data"][REPORT]


def test_a_hundred_tiles_share_the_line_of_the_one_that_is_furthest_off():
    body = queued(1)
    with running(body, "first"):
        status.report(Outcome(ordinary_calls=20, real=tuple(range(10)), error=0.02), "9")
    with running(body, "second") as report:
        for tile in range(100):
            error = 0.05 if tile == 40 else 0.01
            status.report(Outcome(ordinary_calls=8, real=(0, 1 + tile % 5, 7), error=error), "9")
    assert [(each["runs"], each["text"]) for each in report["samplers"]] == [
        (1, "10 of 20 calls, about 2% off."),
        (100, "3 of 8 calls, about 5% off."),
    ]
    assert report["saved_calls"] == 10 + 100 * 5
    assert body["extra_data"]["extra_pnginfo"][REPORT] == report


def test_a_remembered_sampler_is_left_out_if_unused_and_replaced_if_it_runs_again():
    body = queued(2)
    for name in ("first", "second"):
        with running(body, name):
            status.report(Outcome.ordinary(4), "9")
    body = queued(2, saved="first", cached=["first", "second"])
    with running(body, "first") as report:
        assert [(each["node"], each["is_cached"]) for each in report["samplers"]] == [
            ("first", True)
        ]
        status.report(Outcome.ordinary(5), "9")
    assert [(each["calls"], each["is_cached"]) for each in report["samplers"]] == [(5, False)]


def test_with_metadata_off_only_the_history_has_the_report(monkeypatch):
    monkeypatch.setattr(jobs.args, "disable_metadata", True)
    body = queued(3)
    with running(body, "first") as report:
        status.report(Outcome.ordinary(4), "9")
    assert report["samplers"] and not body["extra_data"]["extra_pnginfo"]


def test_a_note_replaces_the_last_one_on_its_node_but_no_warning():
    with running(queued(4), "first") as report:
        for text, is_warning in [("a", False), ("b", True), ("b", True), ("c", False)]:
            status.tell(text, is_warning)
        status.tell("d", node="9")
    notes = [(note["node"], note["text"]) for note in report["notes"]]
    assert notes == [("first", "b"), ("first", "c"), ("9", "d")]


@pytest.mark.parametrize("name", ["half \ud800 a pair", "a\n[ERROR] forged", "a\r\x1b[2Kforged"])
def test_a_name_from_a_file_can_neither_break_nor_forge_the_log(name, caplog):
    caplog.set_level(logging.INFO)
    with running(queued(5), "first") as report:
        status.report(Outcome.ordinary(4, notes=(name,)), "9")
        status.tell(name)
    for message in caplog.messages:
        first, *others = message.splitlines()
        assert all(line.isprintable() for line in (first, *others))
        assert all(line.startswith("    ") for line in others)
    assert len(caplog.messages) == 2
    assert report["samplers"][0]["text"].isprintable() and report["notes"][0]["text"].isprintable()
