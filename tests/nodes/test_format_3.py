"""What release 7588efa stored or saved in a real ComfyUI still gives its image."""

import json
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from optimized_sigmas.commands.cli import main
from support.graphs import guided_calls
from support.released_runs import FORMAT_3_RUNS

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_3_comfyui"
FACTS = json.loads((FIXTURES / "images.json").read_text())
jobs = import_module("optimized_sigmas.nodes.jobs")


def render(name, seed=3, plans=(), **info):
    """Renders as node 3 of a request whose image brought `plans`."""
    info |= {"optimized_sigmas": {"3": list(plans)}}
    # Only a job that names something of ours is followed.
    graph = {"3": {"class_type": "KSampler", "inputs": {"sampler_name": "calibrated"}}}
    body = jobs.on_prompt({"prompt": graph, "extra_data": {"extra_pnginfo": info}})
    context = import_module("comfy_execution.utils").CurrentNodeContext(body["prompt_id"], "3")
    with context, guided_calls() as calls:
        image = FORMAT_3_RUNS[name](seed)
    return image, len(calls), body["extra_data"]["extra_pnginfo"]["optimized_sigmas"]["3"]


def assert_released(name, image, calls):
    expected = load_file(FIXTURES / "images.safetensors")[name]
    torch.testing.assert_close(image, expected, rtol=1e-3, atol=1e-3)
    assert calls == FACTS[name]["calls"]


@pytest.mark.parametrize("name", FORMAT_3_RUNS)
def test_the_cache_folder_gives_the_same_image_and_so_does_the_plan_saved_with_it(
    cache_folder, name
):
    shutil.copytree(FIXTURES / "cache", cache_folder)
    image, calls, plans = render(name)
    assert_released(name, image, calls)
    shutil.rmtree(cache_folder)
    assert_released(name, *render(name, plans=plans)[:2])


@pytest.mark.parametrize("name", FORMAT_3_RUNS)
def test_the_image_alone_gives_the_same_image_and_stores_nothing(cache_folder, name):
    assert_released(name, *render(name, plans=[FACTS[name]["plan"]])[:2])
    assert not [file for file in cache_folder.rglob("*.*") if not file.name.startswith("sigmas")]


def test_an_image_that_made_every_call_does_so_again_until_its_workflow_is_edited(cache_folder):
    shutil.copytree(FIXTURES / "cache", cache_folder)
    name = "euler while it learnt"
    plans = [FACTS[name]["plan"]]
    assert_released(name, *render("euler", 1, plans)[:2])
    _, calls, _ = render("euler", 1, plans, optimized_sigmas_edited=["3"])
    assert calls == FACTS["euler"]["calls"]


def test_each_file_is_exported_as_it_was_stored(cache_folder, tmp_path):
    records = import_module("optimized_sigmas.sigmas.store.records")
    shutil.copytree(FIXTURES / "cache", cache_folder)
    files = list(cache_folder.glob("*.safetensors"))
    assert len(files) == 6
    for file in files:
        assert main(["export", file.stem[-24:][:10], str(tmp_path / file.name)]) == 0
        old, new = (records.read_record(each) for each in (file, tmp_path / file.name))
        assert (old.key, old.details, old.version) == (new.key, new.details, new.version)
        assert old.tensors.keys() == new.tensors.keys()
        assert all((array == new.tensors[name]).all() for name, array in old.tensors.items())
