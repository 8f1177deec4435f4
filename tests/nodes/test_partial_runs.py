"""Inpainting, and a run that is split over two KSampler (Advanced) nodes."""

import torch

from support.graphs import guided_calls, stock, trained
from support.patches import lora

RELEASED_PAIR = "optimized_unipc", "optimized"


def distance(found, reference):
    return float((found - reference).norm())


@torch.inference_mode()
def in_halves(first, second, sampler, scheduler, steps=6):
    def half(graph, latent, noise, start, end):
        settings = noise, 7, steps, graph.cfg, sampler, scheduler, graph.positive, graph.negative
        node = stock.KSamplerAdvanced()
        return node.sample(graph.model, *settings, latent, start, end, noise)[0]

    middle = half(first, first.latent_input, "enable", 0, steps // 2)
    return half(second, middle, "disable", steps // 2, steps)["samples"]


def test_inpainting_is_calibrated_and_keeps_what_the_mask_covers():
    graph = trained(batch=2)
    image = graph.render("euler", "simple", 6, seed=1)
    half = image.shape[-1] // 2
    graph = graph.but(
        latent=image, mask=(torch.arange(2 * half) >= half).float().expand(2 * half, -1)
    )
    found, reference = graph.render(steps=6), graph.render("dpmpp_2m", "simple", 40)
    assert torch.equal(found[..., :half], image[..., :half])
    assert distance(found, reference) < 0.8 * distance(graph.render(*RELEASED_PAIR, 6), reference)


def test_both_halves_are_calibrated_once_and_meet_at_the_hosts_sigma(cache_folder):
    first = trained("tuning-flow")
    second = lora(first, 0.1)
    found = in_halves(first, second, "calibrated", "optimized")
    assert len(list(cache_folder.glob("calibration-*"))) == 2
    with guided_calls() as calls:
        assert torch.equal(in_halves(first, second, "calibrated", "optimized"), found)
    assert len(calls) == 6
    assert calls[2].announced[-1] == calls[3].sigma == float(first.sigmas(steps=6)[3])


def test_a_split_run_ends_nearer_to_the_long_run():
    graph = trained()
    found = in_halves(graph, graph, "calibrated", "optimized")
    reference = graph.render("dpmpp_2m", "simple", 40)
    uncalibrated = in_halves(graph, graph, *RELEASED_PAIR)
    assert distance(found, reference) < 0.8 * distance(uncalibrated, reference)
