"""What release 2dbcdb5 stored in a real ComfyUI still gives its image, with no new call."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from support.graphs import cost, guided_calls, prompt, trained
from support.patches import compiled, ranged
from support.released_runs import RUNS

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1_comfyui"


@pytest.fixture(autouse=True)
def stored(cache_folder):
    shutil.copytree(FIXTURES, cache_folder, ignore=shutil.ignore_patterns("images*"))


@pytest.mark.parametrize("name", RUNS)
def test_the_run_that_made_it_gets_the_same_image(name, cache_folder):
    steps, run = RUNS[name]
    with guided_calls() as calls:
        image = run()
    assert len(calls) == steps
    expected = load_file(FIXTURES / "images.safetensors")[name]
    torch.testing.assert_close(image, expected, rtol=1e-3, atol=1e-3)
    for file in FIXTURES.glob("calibration-*"):
        assert (cache_folder / file.name).read_bytes() == file.read_bytes()


def test_a_compiled_model_finds_the_uncompiled_ones():
    graph = compiled(trained(), backend=lambda module, _: module.forward)
    assert cost(graph) == 5


def test_one_that_would_step_over_a_ranged_prompt_is_not_used():
    graph = trained()
    start = graph.model.get_model_object("model_sampling").percent_to_sigma(0.005)
    with guided_calls() as usual:
        graph.render()
    assert usual[0].sigma < start
    both = ranged(prompt(4), 0, 0.005) + ranged(graph.positive, 0.005, 1)
    with guided_calls() as calls:
        graph.but(positive=both).render()
    assert calls[-5].sigma >= start
