"""After each job, each of our nodes says what it did in that job, or why it did nothing."""

import json

import pytest
from PIL import Image

from support.workflows import (
    MODEL,
    NEGATIVE,
    POSITIVE,
    Result,
    both_nodes,
    calibrating,
    graph,
    ksampler,
    sampler_custom,
    shown,
)
from tools.comfy.server import WorkflowError, node

FAST = ["fast", 0]
LOAD, SAVE = "OptimizedSigmasLoadCalibration", "OptimizedSigmasSaveCalibration"


def speed_up(calls=3):
    return node("OptimizedSigmasSpeedUp", model=MODEL, speed="fast", calls=calls)


def said(report, name):
    return " ".join(note["text"] for note in report["notes"] if note["node"] == name)


def chunks(server, outputs):
    (entry,) = outputs["image"]["images"]
    text = Image.open(server.folder / "output" / entry["filename"]).text
    return {name: json.loads(value) for name, value in text.items()}


def reopened(server, nodes, info):
    body = {"prompt": nodes, "extra_data": {"extra_pnginfo": info}}
    job = server.request("/prompt", body)["prompt_id"]
    return server.finish(job), server.report(job)


def failed(server, nodes):
    job = server.queue(nodes)
    with pytest.raises(WorkflowError):
        server.finish(job)
    return server.report(job)


def only_to_the_scheduler():
    sigmas = node("BasicScheduler", model=FAST, scheduler="normal", steps=3, denoise=1.0)
    return both_nodes(fast=speed_up(), sigmas=sigmas)


def only_to_a_second_model():
    prompts = {"positive": POSITIVE, "negative": NEGATIVE, "cfg": 2.0}
    links = {name: [name, 0] for name in ("noise", "guider", "sampler", "sigmas")}
    return both_nodes(
        fast=speed_up(),
        noise=node("RandomNoise", noise_seed=1),
        guider=node("DualModelGuider", model=MODEL, model_negative=FAST, **prompts),
        sample=node("SamplerCustomAdvanced", **links, latent_image=["model", 3]),
    )


@pytest.mark.parametrize(
    ("make", "words", "is_warning"),
    [
        (only_to_the_scheduler, "no sampler ran with this model", True),
        (only_to_a_second_model, "no sampler ran with this model", True),
        (lambda: both_nodes(fast=speed_up()), "nothing that ran uses this node", False),
    ],
)
def test_a_speed_up_that_reaches_no_sampler_says_so_also_from_the_cache(
    server, make, words, is_warning
):
    for _ in range(2):
        report = Result(server, make()).report
        (note,) = (each for each in report["notes"] if each["node"] == "fast")
        assert words in note["text"] and note["is_warning"] == is_warning
        assert not report["samplers"]


def test_a_speed_up_beside_calibrated_says_why_it_did_nothing(server):
    sample = ksampler("calibrated", "normal", model=FAST, steps=2)
    report = Result(server, graph(fast=speed_up(), sample=sample)).report
    assert "the calibrated sampler acts instead" in said(report, "fast")


def test_behind_a_lazy_switch_only_the_branch_that_is_used_counts(server):
    def run(is_fast, other_seed=1):
        branches = {"on_true": ["quick", 0], "on_false": ["plain", 0]}
        nodes = graph(
            fast=speed_up(),
            quick=ksampler("euler", "normal", model=FAST, steps=6),
            plain=ksampler("euler", "normal", steps=2, seed=other_seed),
            choice=node("PrimitiveBoolean", value=is_fast),
            sample=node("ComfySwitchNode", switch=["choice", 0], **branches),
        )
        result = Result(server, nodes)
        return result, chunks(server, result.outputs)

    # The sampler runs; the Switch is cached; the Switch runs, on the cached sampler.
    for calls, other_seed in [(3, 1), (0, 1), (0, 2)]:
        result, image = run(True, other_seed)
        assert (len(result.calls), result.report["saved_calls"]) == (calls, 3)
        assert image["optimized_sigmas"].keys() == {"quick"}
    for _ in range(2):
        result, image = run(False)
        assert not result.report["samplers"] and image.keys() == {"prompt"}
        assert "nothing that ran uses" in said(result.report, "fast")


def test_in_a_loop_the_line_names_the_nodes_that_the_user_sees(server):
    def looping(**body):
        last = [*body][-1]
        return graph(**body, sample=node("Loop", latent=[last, 0], body=" ".join(body)))

    body = {"fast": speed_up(4), "inner": ksampler("euler", "normal", model=FAST, steps=7)}
    for is_cached in (False, True):
        report = Result(server, looping(**body)).report
        (entry,) = report["samplers"]
        assert (entry["speed_up"], entry["node"], entry["title"]) == ("fast", "inner", "KSampler")
        assert entry["is_cached"] == is_cached and not report["notes"]
    broken = looping(
        sigmas=node("OptimizedSigmasFromText", text="3, x, 0"),
        sampler=node("KSamplerSelect", sampler_name="euler"),
        inner=sampler_custom(),
    )
    assert "'x', which is not a number" in said(failed(server, broken), "sigmas")


def test_each_node_that_ran_says_what_it_did(server):
    knobs = {"p": 2.0, "start": "uniform_t", "order": "2", "polynomial": "lagrange"}
    steps = {"steps": 4, "denoise": 1.0, "preset": "robust"}
    kinds = {
        "ForFamily": {"family": "flux", "shift": 0.0, **steps},
        "TwoModels": {"model": MODEL, "boundary": 1.0, **steps},
        "Options": knobs | {"objective": "released", "min_step": 0.0},
        "FromText": {"text": "3, 1, 0"},
        "Resample": {"sigmas": ["FromText", 0], "steps": 6},
        "ToText": {"sigmas": ["Resample", 0], "format": "json"},
        "Plot": {"sigmas": ["Resample", 0], "axis": "sigma", "labels": "Köln"},
        "ManageCalibrations": {"action": "list", "calibration": "none"},
    }
    nodes = both_nodes(**{kind: node(f"OptimizedSigmas{kind}", **kinds[kind]) for kind in kinds})
    report = Result(server, nodes | {f"{kind} shown": shown(kind) for kind in kinds}).report
    assert {note["node"] for note in report["notes"]} == {*kinds, "sigmas", "sampler"}
    assert not any("Did nothing" in note["text"] for note in report["notes"])
    assert said(report, "Resample") == "6 steps, sigma 3 to 0."


def test_an_error_is_in_the_report_of_its_own_job_alone(server):
    def reading(text):
        sigmas = node("OptimizedSigmasFromText", text=text, model=MODEL)
        return both_nodes(fast=speed_up(), sigmas=sigmas, sample=sampler_custom(model=FAST))

    report = failed(server, reading("14, six, 0"))
    (error,) = (note for note in report["notes"] if note["is_error"])
    assert error["node"] == "sigmas" and error["text"].startswith("Value 2 is 'six'")
    assert "the job stopped first" in said(report, "fast")
    report = Result(server, reading("146, 6.3, 2.1, 0")).report
    assert not any(note["is_error"] for note in report["notes"])
    assert "146 is far above" in said(report, "sigmas")

    ours_in_theirs = both_nodes(
        sampler=node("OptimizedSampler", solver="dpmpp", order=2, order_per_step="1, 2")
    )
    assert "order" in said(failed(server, ours_in_theirs), "sample")
    theirs = graph(model_options={"fault": "out_of_memory"}, fast=speed_up())
    theirs["sample"] = ksampler("euler", "normal", steps=40)
    assert not any(note["is_error"] for note in failed(server, theirs)["notes"])


def test_the_report_names_the_plans_of_an_image_that_no_longer_act(server):
    def nodes(steps=3, **changes):
        return graph(sample=ksampler("calibrated", "normal", steps=steps, cfg=2.2, **changes))

    info = {"optimized_sigmas": chunks(server, server.run(nodes()))["optimized_sigmas"]}
    for changes, unused in [
        ({}, []),
        ({"seed": 9}, []),
        ({"seed": 9}, []),
        ({"steps": 2}, ["sample"]),
    ]:
        assert reopened(server, nodes(**changes), info)[1]["unused_plans"] == unused


def test_a_calibration_that_manage_removed_is_made_anew(server):
    kind, nodes = "OptimizedSigmasManageCalibrations", calibrating(cfg=1.15, steps=1)
    first = Result(server, nodes)
    assert not Result(server, nodes).calls
    label = server.request(f"/object_info/{kind}")[kind]["input"]["required"]["calibration"][0][1]
    Result(server, nodes | {"manage": node(kind, action="remove", calibration=label)})
    anew = Result(server, nodes)
    assert len(anew.calls) > 1 < len(first.calls)
    assert said(anew.report, "calibrate") == said(first.report, "calibrate")
    assert not Result(server, nodes).calls


def test_a_calibration_is_saved_once_and_its_image_needs_no_file(server):
    def saving(name):
        save = node(SAVE, sampler=["calibrate", 0], name=name)
        return said(Result(server, calibrating(label=6) | {"save": save}).report, "save")

    def loading(file, seed=7):
        sample = sampler_custom(("load", 0), ("load", 1), noise_seed=seed)
        return graph(label=6, load=node(LOAD, file=file), sample=sample)

    folder = server.folder / "output" / "calibrations"
    assert saving("較正" * 50).startswith("Saved") and len([*folder.glob("較正*")]) == 1
    assert saving("[a]") == "Saved calibrations/[a]_001.safetensors in the output folder."
    for name in ("[a]", "[a] "):
        assert saving(name).startswith("Nothing was written, because calibrations/[a]_001")
    original = Result(server, loading("[a]_001.safetensors"))
    (folder / "[a]_001.safetensors").unlink()

    info = chunks(server, original.outputs)
    outputs, report = reopened(server, loading("[a]_001.safetensors"), info)
    assert (original.pixels == server.images(outputs["image"])).all()
    assert "the image's own plan" in said(report, "load")
    assert not reopened(server, loading("[a]_001.safetensors", 8), info)[1]["unused_plans"]
    assert "There is no calibration" in said(failed(server, loading("[a]_001.safetensors")), "load")
    for nothing in ("none", None):
        assert "No calibration is picked" in said(failed(server, loading(nothing)), "load")
    assert saving("[a]").startswith("Saved") and (folder / "[a]_001.safetensors").exists()
