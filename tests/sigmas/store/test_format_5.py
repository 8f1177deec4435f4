"""A plan of format 5 gives its image whatever the planner would now choose."""

import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from optimized_sigmas.sigmas.speeding import planning
from optimized_sigmas.sigmas.store.carried import carried_from_text
from support.hosts import Host

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format_5"
PLANS = FIXTURES / "plans.json"
# The changes to the host, and Speed Up's options.
RENDERS = {
    "limit": ({}, {"max_error": 0.02}),
    "border": ({"options": {"windows": [(99.0, 2.0)]}}, {"speed": "fast"}),
}


def render(name, folder, **more):
    changes, options = RENDERS[name]
    host = Host(folder, steps=16, batch=2, seed=3, run_options={"sampler": "euler"})
    return (host := host.but(**changes, **more)), host.sped_up(3, **options)


@pytest.mark.parametrize("name", RENDERS)
def test_a_plan_gives_its_image_and_nothing_is_planned(name, cache_folder, monkeypatch):
    for function in ("first_calls", "plan_of"):
        monkeypatch.delattr(planning, function)
    _, image = render(name, cache_folder, brought=(json.loads(PLANS.read_text())[name]["plan"],))
    expected = load_file(FIXTURES / "images.safetensors")[name]
    torch.testing.assert_close(image, expected, rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize("name", RENDERS)
def test_an_outline_gives_its_calls(name, cache_folder):
    saved = json.loads(PLANS.read_text())[name]
    host, _ = render(name, cache_folder, brought=(saved["outline"],))
    assert "Uses the image's plan." in host.told[-1]
    calls = (carried_from_text(text).learnt.real for text in (host.saved[-1], saved["plan"]))
    assert next(calls) == next(calls)
