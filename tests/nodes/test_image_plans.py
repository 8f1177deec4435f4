"""An image carries its plans from one real ComfyUI server to another."""

import copy
import gc
import json
import uuid
from dataclasses import dataclass
from importlib import import_module

import av
import numpy as np
import pytest
from PIL import Image

from support import graphs  # noqa: F401  (loads ComfyUI and the pack)
from support.workflows import PROMPTED, calibrating, graph, ksampler
from tools.comfy.server import ComfyServer, node
from tools.hosts import OLDEST

jobs = import_module("optimized_sigmas.nodes.jobs")
FIELD, REPORT = "optimized_sigmas", "optimized_sigmas_report"
WORKFLOW = {"workflow": {"nodes": [], "extra": {"ds": {"scale": 1}}}}
# Guidance that no other test uses, since one of the servers is shared.
CFG = 1.4


def by_dropdown(label=1, **changes):
    return graph(label=label, sample=ksampler("calibrated", "normal", **{"cfg": CFG} | changes))


def by_node(label=1, seed=7, **inputs):
    nodes = calibrating(label=label, cfg=CFG, **inputs)
    nodes["sample"]["inputs"]["noise_seed"] = seed
    return nodes


def sped_up(label=1, speed="fast", **changes):
    settings = {"model": ["12:3", 0], "cfg": CFG, "steps": 12} | changes
    nodes = graph(label=label, sample=ksampler("euler", "normal", **settings))
    return nodes | {
        "12:3": node("OptimizedSigmasSpeedUp", model=PROMPTED["model"], speed=speed, calls=5)
    }


@dataclass
class Saved:
    pixels: np.ndarray
    prompt: dict
    info: dict
    calls: int
    log: str

    @property
    def plans(self):
        return (
            self.info["workflow"]["extra"][FIELD] if "workflow" in self.info else self.info[FIELD]
        )

    def matches(self, other):
        return np.array_equal(self.pixels, other.pixels)


def queue(server, nodes, info):
    nodes = copy.deepcopy(nodes)
    nodes["image"]["inputs"]["filename_prefix"] = uuid.uuid4().hex
    data = {} if info is None else {"extra_data": {"extra_pnginfo": info}}
    return server.request("/prompt", {"prompt": nodes} | data)["prompt_id"]


def path_of(server, output):
    return server.folder / "output" / output["images"][0]["filename"]


def save(server, nodes, info=WORKFLOW, job=None):
    calls, logged = server.folder / "calls.jsonl", len(server.log)
    calls.write_text("")
    image = Image.open(path_of(server, server.finish(job or queue(server, nodes, info))["image"]))
    info = {name: json.loads(text) for name, text in image.text.items()}
    made = len(calls.read_text().splitlines())
    return Saved(np.array(image), info.pop("prompt", None), info, made, server.log[logged:])


def stored(server):
    paths = server.folder.glob("user/*sigmas/**/*.*")
    return {path: path.read_bytes() for path in paths if not path.name.startswith("sigmas-")}


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    with ComfyServer(tmp_path_factory.mktemp("receiver")) as server:
        yield server


def learn(server, make, label):
    save(server, make(label, seed=1, **({"speed": "learn"} if make is sped_up else {})))


@pytest.mark.parametrize("info", [WORKFLOW, None], ids=["editor", "api"])
@pytest.mark.parametrize(("make", "calls"), [(by_dropdown, 5), (by_node, 4), (sped_up, 5)])
def test_two_servers_give_the_same_pixels_from_one_png(server, receiver, make, calls, info):
    learn(server, make, 2), learn(receiver, make, 6)
    nodes = make(seed=30 + bool(info))
    shared, own, files = save(server, nodes, info), save(receiver, nodes, info), stored(receiver)
    assert not own.matches(shared)
    assert ("workflow" in shared.info) == bool(info)

    # The receiver has this very graph in its cache, from its own plan.
    opened = save(receiver, shared.prompt, shared.info)
    assert opened.matches(shared) and opened.calls == calls
    passed_on = save(server, opened.prompt, opened.info)
    assert passed_on.matches(shared)
    assert sum(map(len, passed_on.plans.values())) == sum(map(len, shared.plans.values()))
    assert save(receiver, nodes, info).matches(own)
    assert stored(receiver) == files


def test_a_cached_sampler_brings_the_plan_that_made_its_latent(server, receiver):
    assert "Learnt from" in save(server, sped_up(speed="learn", steps=9, seed=1)).log
    first = save(server, sped_up(steps=9, seed=2))
    again = save(server, sped_up(steps=9, seed=2))
    assert (again.calls, again.plans) == (0, first.plans)
    opened = save(receiver, again.prompt, again.info)
    assert opened.matches(first) and opened.calls == 5


def test_a_request_that_waited_behind_the_same_render_gets_its_plan(server):
    nodes = by_dropdown(steps=3)
    first, second = (
        save(server, nodes, job=job) for job in [queue(server, nodes, {}) for _ in "12"]
    )
    assert second.plans == first.plans != {}


def test_each_sampler_of_a_graph_has_its_own_plan_and_a_fresh_server_learns_nothing(
    server, receiver
):
    nodes = by_dropdown(steps=4, denoise=0.5, latent_image=["5:1", 0], cfg=1.0)
    nodes |= {"5:1": by_dropdown(steps=3, cfg=1.0)["sample"]}
    shared, files = save(server, nodes), stored(receiver)
    assert shared.plans.keys() == {"5:1", "sample"}
    assert shared.info["workflow"]["extra"]["ds"] == {"scale": 1}
    opened = save(receiver, shared.prompt, shared.info)
    assert opened.matches(shared) and opened.calls == 3 + 4
    assert stored(receiver) == files


def test_calibrating_again_is_not_repeated_elsewhere_until_an_input_changes(server, receiver):
    shared, files = save(server, by_node(3, again=True, steps=3)), stored(receiver)
    opened = save(receiver, shared.prompt, shared.info)
    assert opened.matches(shared) and opened.calls == 3 and stored(receiver) == files
    assert save(receiver, by_node(4, again=True, steps=3), shared.info).calls > 3


def test_a_calibration_that_is_to_be_done_again_is_so_in_a_workflow_from_an_image(receiver):
    kind = "OptimizedSigmasManageCalibrations"
    shared = save(receiver, by_dropdown(steps=3, cfg=9.0))
    newest = receiver.request(f"/object_info/{kind}")[kind]["input"]["required"]["calibration"][0][
        1
    ]
    receiver.run({"1": node(kind, action="calibrate again", calibration=newest)})
    again = save(receiver, shared.prompt, shared.info)
    assert again.calls > 3 and again.info[REPORT]["samplers"][0]["has_learnt"]


def test_a_plan_for_other_steps_is_passed_over_and_one_that_nothing_used_is_dropped(server):
    save(server, sped_up(speed="learn", steps=7))
    shared = save(server, sped_up(steps=7))
    changed = save(server, sped_up(steps=6), shared.info)
    assert "passed over: the speed, sampler, steps, size or cfg changed" in changed.log
    assert len(changed.plans["sample"]) == 1 and changed.plans != shared.plans
    assert save(server, graph(sample=ksampler("euler", "normal")), shared.info).info == WORKFLOW
    assert save(server, graph(sample=ksampler("euler", "normal")), None).info == {}


def test_animations_and_videos_hold_the_plans_and_the_report_too(server):
    frames = {"images": ["decode", 0], "filename_prefix": "moving", "fps": 6.0}
    nodes = by_dropdown() | {
        "webp": node("SaveAnimatedWEBP", **frames, lossless=True, quality=80, method="default"),
        "webm": node("SaveWEBM", **frames, codec="vp9", crf=32.0),
        "clip": node("CreateVideo", images=["decode", 0], fps=6.0),
        "mp4": node(
            "SaveVideo", video=["clip", 0], filename_prefix="m", format="mp4", codec="auto"
        ),
    }
    job = queue(server, nodes, WORKFLOW)
    info, outputs = save(server, nodes, job=job).info, server.finish(job)
    workflow, report = info["workflow"], info[REPORT]
    assert workflow["extra"][FIELD] and report["samplers"]
    tags = Image.open(path_of(server, outputs["webp"])).getexif().values()
    assert {f"workflow:{json.dumps(workflow)}", f"{REPORT}:{json.dumps(report)}"} <= {*tags}
    for name in ("webm", "mp4"):
        with av.open(path_of(server, outputs[name])) as video:
            fields = {key.lower(): value for key, value in video.metadata.items()}
        assert [json.loads(fields[name]) for name in ("workflow", REPORT)] == [workflow, report]


@pytest.mark.parametrize(
    "plans",
    [7, ["3.x"], {"sample": "3.x"}, {"sample": [None, {}, "3." + "A" * 10**6, *["9.z"] * 10**4]}],
    ids=["number", "list", "text", "many"],
)
def test_whatever_stands_in_place_of_the_plans_changes_no_image(server, plans):
    usual = save(server, by_dropdown())
    found = save(server, by_dropdown(), {"workflow": {"extra": {FIELD: plans}}})
    assert found.matches(usual) and len(found.plans["sample"]) == 1


def test_the_oldest_comfyui_reads_and_writes_plans(server, tmp_path):
    shared = save(server, by_dropdown())
    with ComfyServer(tmp_path, OLDEST) as oldest:
        opened = save(oldest, shared.prompt, shared.info)
        assert opened.calls == 5 and not stored(oldest)
        assert np.abs(opened.pixels.astype(int) - shared.pixels).max() <= 1
        assert save(oldest, shared.prompt, shared.info).plans == opened.plans


def sample(body, name, plan):
    """As a sampler does in the server's worker."""
    with import_module("comfy_execution.utils").CurrentNodeContext(body["prompt_id"], name):
        found = jobs.image_plans_of(1)
        found.save(plan)
    return found


def request(seed=1, **data):
    inputs = {"sampler_name": "calibrated", "seed": seed}
    nodes = {"3": node("KSampler", **inputs), "4": node("SaveLatent", samples=["3", 0])}
    return jobs.on_prompt({"prompt": nodes} | data)


def test_a_node_that_samples_several_times_or_makes_samplers_keeps_each_plan():
    body = request()
    turns = [sample(body, name, plan).turn for name, plan in [("3", "a"), ("3.0.0.1", "b")] * 2]
    assert turns == [0, 1, 2, 3]
    info = body["extra_data"]["extra_pnginfo"]
    assert copy.deepcopy(info) == {FIELD: {"3": ["a", "b"]}}
    assert info["workflow"]["nodes"] == []


def test_with_metadata_off_plans_are_read_and_none_is_written(monkeypatch):
    monkeypatch.setattr(jobs.args, "disable_metadata", True)
    body = request(extra_data={"extra_pnginfo": {FIELD: {"3": ["brought"]}}})
    assert sample(body, "3", "its plan").brought == ["brought"]
    assert "its plan" not in json.dumps(body)


def test_a_long_lived_server_forgets_requests_and_the_oldest_plans():
    for seed in range(400):
        sample(request(seed), "3", f"{seed:30000}")
    gc.collect()
    assert not jobs._jobs
    assert 4e6 < len(repr(jobs._remembered)) < 9e6
    newest, oldest = (request(seed)["extra_data"]["extra_pnginfo"] for seed in (399, 0))
    for job in (newest, oldest):
        job.begin(["4"], cached=["3"])
    assert newest and not oldest


@pytest.mark.parametrize(
    "body",
    [
        [],
        {"prompt": {"1": None}},
        {"prompt": {"1": node("OptimizedSigmasGone")}},
        {"prompt": {"1": node("KSampler", sampler_name="calibrated", model=["1", 0])}},
        {"prompt": {"1": node("KSampler", sampler_name="calibrated")}, "extra_data": 3},
        {"prompt": {"1": node("KSampler", sampler_name="euler")}},
    ],
)
def test_a_request_that_is_malformed_or_not_for_us_is_left_as_it_came(body):
    assert jobs.on_prompt(copy.deepcopy(body)) == body
