"""A cache folder and plans of format 3 keep giving their images."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from optimized_sigmas.sigmas.store.carried import record_from_text, record_to_text
from support.hosts import Host

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format_3"
RENDERS = {
    "calibrated": (lambda host: host.render(3), 5),
    "sped_up": (lambda host: host.but(steps=12, run_options={"sampler": "euler"}).sped_up(3), 8),
}


def assert_same_image(host, name):
    render, calls = RENDERS[name]
    expected = load_file(FIXTURES / "images.safetensors")[name]
    torch.testing.assert_close(render(host), expected, rtol=1e-4, atol=1e-4)
    assert host.calls == calls


@pytest.mark.parametrize("name", RENDERS)
def test_the_folder_serves_with_no_new_call(cache_folder, name):
    shutil.copytree(FIXTURES / "cache", cache_folder)
    assert_same_image(Host(cache_folder), name)


@pytest.mark.parametrize("name", RENDERS)
def test_an_images_plan_serves_with_an_empty_folder(cache_folder, name):
    plan = json.loads((FIXTURES / "plans.json").read_text())[name]
    assert_same_image(Host(cache_folder, brought=(plan,)), name)


@pytest.mark.parametrize(
    ("name", "array", "place", "weight"),
    [
        ("sped_up", "steps", np.s_[:, 2:], 1e6),
        ("sped_up", "steps", np.s_[-2, 2:], 0),
        ("calibrated", "weights", np.s_[:], 1e6),
        ("calibrated", "weights", np.s_[-1, 1:], 0),
    ],
)
def test_a_plan_with_senseless_weights_gives_a_warning(cache_folder, name, array, place, weight):
    record = record_from_text(json.loads((FIXTURES / "plans.json").read_text())[name])
    host, (render, _) = Host(cache_folder), RENDERS[name]
    render(host.but(brought=(record_to_text(record),)))
    assert not [line for line in host.told if "far off" in line]
    record.tensors[array][place] = weight
    render(host.but(brought=(record_to_text(record),)))
    assert "may be far off" in host.told[-1]
