"""Compare Samplers, in a real ComfyUI."""

import re

import pytest
from safetensors.torch import load_file

from optimized_sigmas.sigmas.hosting.comparison import times_as_fast
from support.workflows import (
    LATENT,
    MODEL,
    PROMPTED,
    VAE,
    Result,
    both_nodes,
    calibrating,
    graph,
    ksampler,
    shown,
)
from tools.comfy.server import node

WARM_UP = 1


def comparing(base=None, sampler="heun", steps=3, denoise=1.0, cfg=3.0, **inputs):
    """Its picture is ours."""
    links = {"guider": ["guider", 0], "sampler": ["yours", 0], "sigmas": ["normal", 0]}
    settings = {"latent": LATENT, "seed": 7, "our_steps": 5, "reference_steps": 20}
    workflow = (base or graph()) | {
        "guider": node("CFGGuider", **PROMPTED | {"cfg": cfg}),
        "yours": node("KSamplerSelect", sampler_name=sampler),
        "normal": node(
            "BasicScheduler", model=MODEL, scheduler="normal", steps=steps, denoise=denoise
        ),
        "sample": node("OptimizedSigmasCompare", **links, **settings | inputs),
        "report": shown("sample", 3),
    }
    workflow["decode"]["inputs"]["samples"] = ["sample", 1]
    return workflow


def figures(result):
    (note,) = (each for each in result.report["notes"] if "figures" in each)
    return note["figures"]


def passes(result):
    return [run["passes"] for run in figures(result).values()]


def percent_off(line):
    return float(re.search(r"([\d.]+)% off", line)[1])


def test_it_counts_passes_ends_in_a_verdict_and_gives_the_latents_of_plain_runs(server):
    saved = {
        str(n): node("SaveLatent", samples=["sample", n], filename_prefix=str(n)) for n in range(3)
    }
    result = Result(server, comparing(graph(model_options={"batch": 2}, **saved)))
    files = (server.folder / "output" / result.outputs[n]["latents"][0]["filename"] for n in saved)
    *latents, aim = (load_file(file)["latent_tensor"] for file in files)
    yours_off, ours_off = (100 * float((each - aim).norm() / aim.norm()) for each in latents)
    yours, ours, reference, sentence = result.text("report").splitlines()
    assert yours.startswith("yours: 5 calls, ") and ours.startswith("optimized: 5 calls, ")
    assert not re.search(r"(?i)\bours\b|passes", result.text("report"))
    assert sum(passes(result)) * 2 == sum(c["rows"] for c in result.calls[WARM_UP:])
    assert "% off" not in reference and 0 < ours_off < yours_off
    for line, off in [(yours, yours_off), (ours, ours_off)]:
        assert percent_off(line) == float(f"{off:.2g}")
    measured = figures(result)
    assert 100 * measured["optimized"]["error"] == pytest.approx(ours_off, rel=1e-3)
    speed = times_as_fast(measured["optimized"]["seconds"], measured["yours"]["seconds"])
    assert sentence == (
        f"{speed}, {percent_off(ours):g}% off the reference, in 5 calls against 5. "
        f"Yours is {percent_off(yours):g}% off."
    )
    plain = both_nodes()
    plain["model"]["inputs"]["batch"] = 2
    assert result.distance(Result(server, plain)) == 0


def test_calibrated_has_its_cost_apart_and_its_calibration_serves_ksampler(server):
    def run(seed):
        base = graph(label=4, ours=node("KSamplerSelect", sampler_name="calibrated"))
        settings = {"our_sampler": ["ours", 0], "our_steps": 3, "seed": seed}
        # No other test calibrates at this guidance.
        return Result(server, comparing(base, "euler", 4, cfg=20.0, **settings))

    first = run(7)
    runs, calibration = (
        figures(first),
        int(re.search(r"calibration: (\d+)", first.text("report"))[1]),
    )
    assert runs["optimized"]["passes"] <= 6 < calibration
    assert sum(run["calls"] for run in runs.values()) + calibration == len(first.calls[WARM_UP:])
    plain = Result(
        server, graph(label=4, sample=ksampler("calibrated", "normal", steps=3, cfg=20.0))
    )
    assert len(plain.calls) == 3 and plain.distance(first) == 0
    assert f"calibration: {calibration} calls, made earlier" in run(8).text("report")


def test_img2img_runs_start_together_and_no_input_is_ignored_in_silence(server):
    base = graph(ours=node("OptimizedSigmas", model=MODEL, steps=4, denoise=0.7, preset="paper"))
    workflow = comparing(base, "euler_ancestral", denoise=0.5, our_sigmas=["ours", 0])
    result = Result(server, workflow)
    assert len({result.calls[WARM_UP + start]["timestep"] for start in (0, 3, 7)}) == 1
    for note in ("our_steps is 5, but our_sigmas set the count to 4", "were moved", "adds noise"):
        assert note in result.text("report")


def test_a_fixed_calibration_keeps_its_sigmas_and_yours_move_to_its_start(server):
    workflow = comparing(calibrating(), "euler", denoise=0.5, our_sampler=["calibrate", 0])
    result = Result(server, workflow | {"own": shown("calibrate", 2)})
    report = result.text("report")
    assert "optimized: 4 calls" in report and "the calibration set the count to 4" in report
    assert "moved to start at 14.61 as the calibration does" in report
    assert re.search(r"It (pays off|saves no) .*", result.text("own"))[0] in report


def test_a_run_that_could_not_be_calibrated_says_so_every_time(server):
    base = graph(ours=node("KSamplerSelect", sampler_name="calibrated"))
    for seed in (1, 2):
        settings = {"our_sampler": ["ours", 0], "our_steps": 13, "reference_steps": 10}
        report = Result(server, comparing(base, seed=seed, **settings)).text("report")
        assert report.count("Not calibrated") == 1 and "calibration:" not in report


def test_a_model_with_speed_up_is_judged_against_your_own_render_in_one_unit(server):
    workflow = comparing(sampler="euler", steps=12, cfg=1.7, vae=VAE, our_steps=8)
    workflow["fast"] = node("OptimizedSigmasSpeedUp", model=MODEL, speed="fast", calls=5)
    workflow["guider"]["inputs"]["model"] = ["fast", 0]
    workflow["decode"]["inputs"]["samples"] = ["sample", 0]
    workflow["sheet"] = node("PreviewImage", images=["sample", 4])
    result = Result(server, workflow)
    fewer, ours, yours, *_, note, sentence = result.text("report").splitlines()
    assert "Speed Up: 5 calls" in ours and "5 calls" in fewer
    assert "% off" not in yours and 0 < percent_off(ours) < percent_off(fewer)
    assert (
        percent_off(sentence) == percent_off(ours)
        and note == "reference_steps is not used with Speed Up."
    )
    assert "our_steps" not in result.text("report")
    assert sum(call["rows"] for call in result.calls[WARM_UP:]) == 10 + 10 + 24
    assert re.match(r"[^,]*[aA]s (fast|slow), \S+ off your image, in 5 calls against 12", sentence)
    assert server.images(result.outputs["sheet"])[0].width > 1000
    plain = graph(sample=ksampler("euler", "normal", steps=12, cfg=1.7))
    assert result.distance(Result(server, plain)) == 0

    workflow["sample"]["inputs"]["our_sampler"] = ["yours", 0]
    result = Result(server, workflow)
    assert "Speed Up was left out" in result.text("report") and passes(result) == [24, 16, 40]
    del workflow["sample"]["inputs"]["vae"]
    outputs = Result(server, workflow).outputs
    assert "report" in outputs and not outputs.get("sheet")
