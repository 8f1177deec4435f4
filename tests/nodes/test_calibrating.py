"""Calibration by node and by dropdown, through a real ComfyUI server."""

import pytest

from support.workflows import (
    Result,
    both_nodes,
    cache_files,
    calibrating,
    graph,
    ksampler,
    sampler_custom,
    shown,
)
from tools.comfy.server import WorkflowError, node, wait_for


def calibrated(**changes):
    return ksampler("calibrated", "normal", **changes)


def test_after_a_restart_every_path_reads_the_cache_and_gives_the_same_pixels(server):
    with_lora = {"model_options": {"lora": 0.7}}
    workflows = [
        both_nodes("cifar-eps"),
        graph("cifar-latent-flow", sample=ksampler()),
        calibrating("tuning-v", steps=5, **with_lora),
        graph("tuning-flow", sample=calibrated()),
    ]
    before = [Result(server, workflow) for workflow in workflows]
    assert 5 < len(before[-2].calls) < len(before[-1].calls) <= 65
    assert {call["rows"] for result in before for call in result.calls} <= {1, 2}  # one image
    files = cache_files(server)
    server.restart()
    for workflow, first in zip(workflows, before, strict=True):
        again = Result(server, workflow)
        assert (len(again.calls), again.distance(first)) == (5, 0)
    assert cache_files(server) == files
    assert 6 < len(Result(server, graph("tuning-flow", sample=calibrated(steps=6))).calls) <= 30


def faulty(entry, fault):
    # Guidance that no other test uses, so that the cache cannot answer.
    if entry == "node":
        return calibrating(model_options={"fault": fault}, cfg=9.0)
    return graph(model_options={"fault": fault}, sample=calibrated(cfg=9.0))


def calibration_files(server):
    return {path: time for path, time in cache_files(server).items() if "calibration-" in path.name}


@pytest.mark.parametrize("entry", ["node", "dropdown"])
def test_cancel_stops_it_and_leaves_no_file(server, entry):
    files, calls = calibration_files(server), server.folder / "calls.jsonl"
    calls.write_text("")
    job = server.queue(faulty(entry, "slow"))
    wait_for(calls.read_text, "the first model call")
    server.request("/interrupt", {})
    with pytest.raises(WorkflowError, match="execution_interrupted"):
        server.finish(job)
    assert len(calls.read_text().splitlines()) < 30
    assert calibration_files(server) == files


@pytest.mark.parametrize("entry", ["node", "dropdown"])
def test_the_host_sees_that_memory_ran_out_and_frees_it(server, entry):
    files, logged = calibration_files(server), len(server.log)
    with pytest.raises(WorkflowError, match="CUDA out of memory"):
        server.run(faulty(entry, "out_of_memory"))
    assert "unloading all loaded models" in server.log[logged:]
    assert calibration_files(server) == files


def test_a_calibration_travels_as_text_and_as_a_file(server):
    save = node("OptimizedSigmasSaveCalibration", sampler=["calibrate", 0], name="für dich")
    original = Result(server, calibrating(label=6) | {"save": save})
    text = node("OptimizedSigmasCalibrationFromText", text=original.text("text"))
    file = node("OptimizedSigmasLoadCalibration", file="für dich_001.safetensors")
    sample = sampler_custom(("loaded", 0), ("loaded", 1))
    for loaded in (text, file):
        result = Result(server, graph(label=6, loaded=loaded, sample=sample))
        assert (len(result.calls), result.distance(original)) == (4, 0)
        assert "Since this calibration" not in result.log

    merged = Result(server, graph(model_options={"lora": 1.0}, loaded=text, sample=sample))
    assert len(merged.calls) == 4 and "Since this calibration" not in merged.log
    stronger = sampler_custom(("loaded", 0), ("loaded", 1), cfg=12.0)
    assert "to 12. It will run" in Result(server, graph(loaded=text, sample=stronger)).log
    with pytest.raises(WorkflowError, match="is for a diffusion model"):
        server.run(graph("tuning-flow", loaded=text, sample=sample))
    with pytest.raises(WorkflowError, match="Link the SIGMAS output"):
        server.run(both_nodes(loaded=text, sample=sampler_custom(("loaded", 0))))


def test_a_stored_calibration_is_offered_loaded_and_removed(server):
    def offered(kind, name):
        return server.request(f"/object_info/{kind}")[kind]["input"]["required"][name][0]

    # No other test on this server has these steps, so no neighbour's calibration serves.
    original = Result(server, calibrating(cfg=1.75, steps=2))
    (label,) = [o for o in offered("OptimizedSigmasLoadCalibration", "file") if "ance 1.75" in o]
    assert label in offered("OptimizedSigmasManageCalibrations", "calibration")
    sample = sampler_custom(("loaded", 0), ("loaded", 1), cfg=1.75)
    loading = graph(loaded=node("OptimizedSigmasLoadCalibration", file=label), sample=sample)
    assert Result(server, loading).distance(original) == 0

    manage = node("OptimizedSigmasManageCalibrations", action="remove", calibration=label)
    removing = {"manage": manage, "list": shown("manage")}
    assert Result(server, removing).text("list").startswith("Removed: ")
    assert "nothing was changed" in Result(server, removing).text("list")
    with pytest.raises(WorkflowError, match="There is no calibration"):
        server.run(loading)
