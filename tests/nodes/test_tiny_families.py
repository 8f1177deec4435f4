"""Every family of ComfyUI's own model classes, through KSampler with each dropdown entry."""

import pytest
import torch

from support.families import FAMILIES
from support.graphs import cost, pack

SAMPLERS = list(pack.dropdowns.SAMPLERS)


def parts(latent):
    return latent.unbind() if latent.is_nested else [latent]


def errors(found, reference):
    return [
        float((one - other).norm() / other.norm())
        for one, other in zip(parts(found), parts(reference), strict=True)
    ]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_entry_nears_the_image_of_a_long_run(family):
    graph = FAMILIES[family]()
    reference = graph.render("dpmpp_2m", "simple", 30)
    another = errors(graph.render("dpmpp_2m", "simple", 4, seed=8), reference)
    schedulers = [name for name in pack.host.comfy.samplers.SCHEDULER_NAMES if "optimized" in name]
    pairs = [(name, "optimized") for name in SAMPLERS] + [("euler", name) for name in schedulers]
    for sampler, scheduler in pairs:
        found = errors(graph.render(sampler, scheduler, 4), reference)
        assert all(e < far / 2 for e, far in zip(found, another, strict=True)), (sampler, scheduler)
    assert cost(graph, steps=4, seed=9) == 4


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_covered_part_of_an_inpainted_latent_comes_back(sampler):
    graph = FAMILIES["inpainting"]()
    found = graph.render(sampler, steps=4)
    torch.testing.assert_close(found[..., :4], graph.latent[..., :4], rtol=1e-4, atol=1e-4)
