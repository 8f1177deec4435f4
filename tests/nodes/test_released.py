"""Saved workflows name nodes, inputs and choices, and store widget values by position."""

import json
from importlib import import_module
from pathlib import Path

import pytest

from benchmarks.models.hosted import load_model
from benchmarks.models.zoo import RECIPES
from tools.comfy.in_process import comfy

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures/released_nodes.json").read_text())


@pytest.fixture(scope="module")
def nodes(server):
    return server.request("/object_info")


def test_every_node_is_pinned(nodes):
    ours = {n for n, node in nodes.items() if node["category"].startswith("sampling/optimized")}
    assert {name for name in ours if not nodes[name].get("dev_only")} == set(RELEASED)


def test_every_node_starts_at_the_same_step_count(nodes):
    declared = (item for name in RELEASED for item in nodes[name]["input"]["required"].items())
    assert {each[1]["default"] for name, each in declared if name in ("steps", "our_steps")} == {8}


@pytest.mark.parametrize("name", RELEASED)
def test_inputs_and_outputs_keep_their_places(nodes, name):
    node, released = nodes[name], RELEASED[name]
    inputs = [
        (input_name, group, *node["input"][group][input_name])
        for group, names in node["input_order"].items()
        for input_name in names
        if group != "hidden"
    ]
    for now, then in zip(inputs[: len(released["inputs"])], released["inputs"], strict=True):
        assert list(now[:2]) == then[:2]
        assert set(then[2]) <= set(now[2]) if isinstance(then[2], list) else then[2] == now[2]
    assert all(group == "optional" for _, group, *_ in inputs[len(released["inputs"]) :])
    assert all(options["tooltip"] for *_, options in inputs)
    assert node["output"][: len(released["outputs"])] == released["outputs"]


@pytest.mark.parametrize("name", RELEASED)
def test_every_node_is_found_by_the_words_that_people_type(nodes, name):
    assert {"scheduler", "steps", "fast", "AYS", "sigmas"} <= set(nodes[name]["search_aliases"])


@pytest.mark.parametrize("name", ["KSampler", "KSamplerAdvanced"])
def test_dropdown_names_stay_and_come_after_the_hosts(nodes, name):
    required = nodes[name]["input"]["required"]
    assert required["scheduler"][0][-2:] == ["optimized_robust", "optimized"]
    samplers = ["optimized_robust", "optimized_unipc", "optimized_dpmpp", "calibrated"]
    assert required["sampler_name"][0][-4:] == samplers


def test_a_models_fingerprint_stays_the_same_so_that_its_calibrations_are_found():
    guider = comfy().samplers.CFGGuider(load_model(RECIPES["tuning-eps"]))
    identity = import_module("optimized_sigmas.nodes.legacy.fingerprint")
    assert identity.model_fingerprint(guider) == "87bed4ff454fc2fe46225b8eaa4389e6"
