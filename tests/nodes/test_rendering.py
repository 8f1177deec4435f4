"""The uncalibrated nodes and dropdown entries, in a real ComfyUI."""

import pytest

from support.workflows import (
    MODEL,
    Result,
    both_nodes,
    calibrating,
    graph,
    ksampler,
    sampler_custom,
    shown,
)
from tools.comfy.server import ComfyServer, WorkflowError, node
from tools.hosts import OLDEST


@pytest.mark.parametrize("name", ["cifar-eps", "cifar-latent-flow", "fashion-v"])
def test_nodes_and_dropdowns_give_one_image_nearer_the_long_run_than_eulers(server, name):
    options = {"model_options": {"batch": 6}}
    ours = Result(server, both_nodes(name, **options))
    dropdowns, euler, long_run = (
        Result(server, graph(name, sample=sample, **options))
        for sample in (
            ksampler(),
            ksampler("euler", "simple" if "flow" in name else "normal"),
            ksampler("dpmpp_2m", "beta", steps=40),
        )
    )
    assert len(ours.calls) == len(dropdowns.calls) == 5
    assert ours.distance(dropdowns) == 0
    assert ours.distance(long_run) < euler.distance(long_run)


@pytest.mark.parametrize("name", ["cifar-eps", "cifar-latent-flow"])
def test_the_robust_pair_beats_the_default_at_high_guidance(server, name):
    options = {"model_options": {"batch": 6}}
    ours, euler, long_run = (
        Result(server, graph(name, sample=ksampler(*pair, cfg=7.0, steps=steps), **options))
        for pair, steps in (
            (("optimized_robust", "optimized_robust"), 5),
            (("euler", "simple" if "flow" in name else "normal"), 5),
            (("dpmpp_2m", "beta"), 40),
        )
    )
    assert len(ours.calls) == 5
    assert ours.distance(long_run) < 0.9 * euler.distance(long_run)


def test_our_dpmpp_is_the_hosts_on_any_sigmas(server):
    ours, stock = (
        Result(server, graph(sample=ksampler(sampler, "karras", steps=8)))
        for sampler in ("optimized_dpmpp", "dpmpp_2m")
    )
    assert ours.distance(stock) < 0.1


@pytest.mark.parametrize("sampler", ["euler_ancestral", "uni_pc"])
def test_stock_samplers_run_on_our_scheduler(server, sampler):
    result = Result(server, graph(sample=ksampler(sampler, seed=11)))
    assert len(result.calls) == 5
    assert result.pixels.std() > 10


@pytest.mark.parametrize(("steps", "denoise"), [(4, 0.5), (2, 0.01), (2, 0.0001), (4, 0.0)])
def test_any_denoise_makes_the_calls_asked_for(server, steps, denoise):
    result = Result(server, graph(sample=ksampler(steps=steps, denoise=denoise)))
    assert len(result.calls) == (steps if denoise else 0)


def test_a_mask_keeps_what_it_covers(server):
    source = {"source": ksampler(seed=1)}
    masked = graph(
        **source,
        mask=node("SolidMask", value=0.0, width=32, height=32),
        masked=node("SetLatentNoiseMask", samples=["source", 0], mask=["mask", 0]),
        sample=ksampler(latent_image=["masked", 0], seed=2),
    )
    assert Result(server, masked).distance(Result(server, graph(sample=source["source"]))) < 0.1


def test_two_models_hand_over_on_the_boundary(server):
    settings = {"model": MODEL, "steps": 12, "denoise": 1.0, "preset": "paper", "boundary": 0.875}
    two = {"sigmas": node("OptimizedSigmasTwoModels", **settings), "name": "cifar-latent-flow"}
    # At order 1 there is no history to lose, so a split run must equal a whole one.
    two["sampler"] = node("OptimizedSampler", solver="dpmpp", order=1)
    second = sampler_custom(sigmas=("sigmas", 1), add_noise=False, latent_image=["first", 0])
    split = Result(server, both_nodes(**two, first=sampler_custom(), sample=second))
    whole = Result(server, both_nodes(**two, sample=sampler_custom(sigmas=("sigmas", 2))))
    assert split.calls == whole.calls
    assert {"rows": 2, "timestep": 875} in split.calls
    assert split.distance(whole) < 0.1


def test_options_reach_the_optimiser_and_text_goes_both_ways(server):
    knobs = {"p": 1, "start": "edm", "order": "3", "polynomial": "lagrange", "min_step": 0.15}
    workflow = both_nodes(
        options=node("OptimizedSigmasOptions", objective="released", **knobs),
        written=node("OptimizedSigmasToText", sigmas=["sigmas", 0], format="lines"),
        read=node("OptimizedSigmasFromText", text=["written", 0]),
        text=shown("written"),
        plot=node("OptimizedSigmasPlot", sigmas=["read", 0], sigmas_3=["sigmas", 0], axis="lambda"),
        sample=sampler_custom(sigmas=("read", 0)),
    )
    workflow["sigmas"]["inputs"]["options"] = ["options", 0]
    result = Result(server, workflow)
    assert float(result.text("text").split()[1]) == pytest.approx(2.0014, abs=1e-3)  # the authors'
    assert server.images(result.outputs["plot"])[0].size == (768, 512)


def test_a_wrong_order_list_says_what_to_change(server):
    sampler = node("OptimizedSampler", solver="scire", order=2, order_per_step="1, 2")
    with pytest.raises(WorkflowError, match="2 entries for 5 steps"):
        server.run(both_nodes(sampler=sampler))


@pytest.mark.parametrize(("pack", "sees_ours"), [("CopiedBefore", False), ("CopiedAfter", True)])
def test_a_pack_that_copied_the_dropdown_lists_still_validates(server, pack, sees_ours):
    schedulers = server.request(f"/object_info/{pack}")[pack]["output"][0]
    assert ("optimized" in schedulers) == sees_ours
    selector = node(pack, scheduler="karras", sampler="euler")
    linked = graph(selector=selector, sample=ksampler(["selector", 1], ["selector", 0]))
    assert Result(server, linked).pixels.std() > 10
    with pytest.raises(WorkflowError, match="return_type_mismatch"):
        server.run(graph(selector=selector, sample=ksampler(["selector", 0], ["selector", 1])))


def test_the_oldest_supported_comfyui_renders_and_calibrates(tmp_path):
    with ComfyServer(tmp_path, OLDEST) as old:
        nodes, dropdowns = Result(old, both_nodes()), Result(old, graph(sample=ksampler()))
        assert nodes.distance(dropdowns) == 0
        assert nodes.pixels.std() > 10
        assert "Calibrated for 4 steps" in Result(old, calibrating()).text("report")
