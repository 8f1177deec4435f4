"""`optimized-sigmas measure` against a real ComfyUI, and its page in a real browser."""

import io
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image, ImageOps
from PIL.PngImagePlugin import PngInfo
from safetensors.numpy import load_file

from optimized_sigmas.commands.cli import main
from optimized_sigmas.commands.measure.client import Client
from optimized_sigmas.commands.measure.errors import latent_error
from optimized_sigmas.commands.measure.methods import SPEED_UP, YOURS, Method
from optimized_sigmas.commands.measure.rendering import OWN_CASE, Renderer
from optimized_sigmas.commands.measure.renders import Renders
from optimized_sigmas.commands.measure.rewrite import Case, rewritten
from optimized_sigmas.commands.measure.subject import find_subject
from support.stock_graphs import EMPTY, PROMPTED, stock_graph, stock_ksampler
from tests.browser.editor import chromium_for_tests, open_browser
from tools.comfy.server import node
from tools.hosts import ROOT

MARKUP = 'a "dog" <img src=x onerror="document.title=1"> & café'
QUICK = ["--steps=3", "--seeds=1", "--reference-steps=20"]


def advanced(**changes):
    usual = {"noise_seed": 5, "steps": ["1", 0], "sampler_name": "dpmpp_2m", "scheduler": "karras"}
    return node("KSamplerAdvanced", **PROMPTED | usual | changes)


CUSTOM = {
    "n1": node("KSamplerSelect", sampler_name="euler_ancestral"),
    "n2": node("AlignYourStepsScheduler", model_type="SD1", steps=6, denoise=1.0),
}
PARTS = {"sampler": ["1", 0], "sigmas": ["2", 0], "latent_image": EMPTY}
GRAPHS = {
    "uni_pc, which drops a sigma": stock_graph(n3=stock_ksampler(sampler_name="uni_pc", steps=6)),
    "hires fix": stock_graph(
        n1=stock_ksampler(steps=4), n3=stock_ksampler(latent_image=["1", 0], denoise=0.5, steps=4)
    ),
    "split, with linked steps": stock_graph(
        n1=node("PrimitiveInt", value=9),
        n2=advanced(
            latent_image=EMPTY,
            add_noise="enable",
            start_at_step=0,
            end_at_step=3,
            return_with_leftover_noise="enable",
        ),
        n3=advanced(
            latent_image=["2", 0],
            add_noise="disable",
            start_at_step=3,
            end_at_step=10000,
            return_with_leftover_noise="disable",
        ),
    ),
    "SamplerCustom": stock_graph(
        **CUSTOM, n3=node("SamplerCustom", add_noise=True, noise_seed=5, **PROMPTED, **PARTS)
    ),
    "SamplerCustomAdvanced": stock_graph(
        **CUSTOM,
        n10=node("RandomNoise", noise_seed=5),
        n11=node("BasicGuider", model=["4", 0], conditioning=["6", 0]),
        n3=node("SamplerCustomAdvanced", noise=["10", 0], guider=["11", 0], **PARTS),
    ),
}


@pytest.fixture(scope="module")
def definitions(server):
    return Client(server.url).definitions()


@pytest.fixture
def render(server, definitions, tmp_path):
    def rendered(graph, *methods, cases=(OWN_CASE,)):
        subject = find_subject(graph, definitions)
        renderer = Renderer(Client(server.url), subject, Renders(tmp_path), print)
        done, failures = renderer.render_all(methods, cases, renderer.warm_up())
        assert not failures
        return [each for method in methods for each in done[method]]

    return rendered


def as_user(server, graph):
    return np.asarray(server.images(server.run(graph)["9"])[0])


@pytest.mark.parametrize("name", GRAPHS)
def test_your_settings_give_your_image_and_others_cover_the_same_sigmas(server, render, name):
    yours, other = render(GRAPHS[name], YOURS, Method("stock", "ipndm", "beta", 3))
    assert np.array_equal(yours.pixels(), as_user(server, GRAPHS[name]))
    for node_id, stage in other.stages.items():
        own = yours.stages[node_id].sigmas
        assert (stage.sampler, stage.sigmas[0], stage.sigmas[-1]) == ("ipndm", own[0], own[-1])
    assert other.passes == {"hires fix": 12, "SamplerCustomAdvanced": 3}.get(name, 6)


def test_a_stock_pair_on_another_prompt_and_seed_is_what_ksampler_makes(server, render):
    pair = Method("stock", "uni_pc", "exponential", 4)
    (ours,) = render(stock_graph(), pair, cases=[Case("a ship", 2)])
    sampler = stock_ksampler(sampler_name="uni_pc", scheduler="exponential", steps=4, seed=7)
    difference = ours.pixels() - as_user(server, stock_graph("a ship", n3=sampler)).astype(int)
    assert abs(difference).max() <= 1


def test_a_part_of_a_large_latent_gives_the_distance_of_the_whole(server, render):
    graph = stock_graph(n3=stock_ksampler(steps=2, cfg=1.0))
    graph["5"]["inputs"]["batch_size"] = 80
    renders = render(graph, YOURS, Method("stock", "euler", "normal", 1))
    wholes, graph["9"] = [], node("SaveLatent", samples=["3", 0], filename_prefix="whole")
    for steps in (2, 1):
        graph["3"]["inputs"]["steps"] = steps
        (saved,) = server.run(graph)["9"]["latents"]
        wholes.append(load_file(server.folder / "output" / saved["filename"])["latent_tensor"])
    yours, other = (each.latent() for each in renders)
    assert yours.size < wholes[0].size
    assert latent_error(other, yours) == pytest.approx(latent_error(*wholes[::-1]), rel=0.03)


@pytest.mark.parametrize("cache", ["EasyCache", "LazyCache"])
def test_passes_that_a_cache_skips_are_not_counted(server, render, cache):
    logged = len(server.log)
    (cached,) = render(stock_graph(), Method("cache", cache=cache, threshold=3.0))
    skipped = int(re.search(r"skipped (\d+)/10 steps", server.log[logged:]).group(1))
    assert skipped > 0 and cached.passes == 2 * (10 - skipped)


def test_the_command_writes_a_page_that_stands_alone_and_resumes(server, tmp_path, capsys):
    workflow, page_path = tmp_path / "<b>mine.json", tmp_path / "report.html"
    # No other test calibrates at this guidance.
    graph = stock_graph(n3=stock_ksampler(cfg=11.0))
    workflow.write_text(json.dumps(graph), encoding="utf-16")
    arguments = ["measure", server.url, str(workflow), f"-o{page_path}", f"--prompt={MARKUP}"]
    saved = set(server.folder.glob("output/*"))
    first = subprocess.run([sys.executable, ROOT, *arguments, *QUICK], capture_output=True)
    assert first.returncode == 0 and b"[32/32]" in first.stderr, first.stderr
    assert set(server.folder.glob("output/*")) == saved

    lost, damaged, *_ = sorted(page_path.with_suffix(".renders").iterdir())
    html = page_path.read_text(encoding="utf-8")
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:300])
    assert main([*arguments, *QUICK]) == 0
    assert "Took 30 finished renders" in capsys.readouterr().err
    images = re.compile('src="data:[^"]*"')
    assert images.findall(page_path.read_text(encoding="utf-8")) == images.findall(html)

    with open_browser(chromium_for_tests()) as browser:
        page, requests = browser.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(page_path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page_path.as_uri()]
        assert page.title() == "Samplers measured on <b>mine.json"
        headings = page.locator("section h3").all_inner_texts()
        assert headings == ["a red car (seed 5)", f"{MARKUP} (seed 1005)"]
        assert page.evaluate("[...document.images].map(i => i.naturalWidth)") == [256] * (2 + 32)
        rows = [row.split("\t") for row in page.locator("tr").all_inner_texts()[1:]]
        text = page.inner_text("body")
    passes, seconds, error = ({r[0][2:]: float(r[i]) for r in rows} for i in (1, 2, 3))
    assert (passes["your settings"], passes["long run, 20 steps"]) == (20, 40)
    assert passes["calibrated, 3 steps"] <= passes["euler / simple, 3 steps"] == 6
    assert (
        error["long run, 20 steps"] == 0 < error["your settings"] < error["euler / simple, 3 steps"]
    )
    distances = {row[0][2:]: row[5] for row in rows}
    # A speed makes the calls that its error needs, so two neighbours may tie in a short run.
    fast, balanced, gentle = (passes[f"Speed Up, {s}"] for s in ("fast", "balanced", "gentle"))
    assert fast <= balanced <= gentle and fast < gentle and balanced < 20
    assert distances.pop("your settings") == "same"
    off = {name: float(re.sub(r"[^\d.]", "", each) or 0) for name, each in distances.items()}
    assert 2 * off["Speed Up, balanced"] < off["euler / simple, 3 steps"]
    assert passes["the paper's pair, 3 steps"] == 6 and error["the paper's pair, 3 steps"] > 0
    assert re.search(r"Speed Up said: \d+ of 10 calls", text)
    assert seconds["your settings"] > 0  # though the warm-up had just run the same graph
    assert int(re.search(r"Calibration took (\d+) passes", text).group(1)) > 20

    for path in page_path.with_suffix(".renders").iterdir():
        path.write_bytes(recoloured(path))
    assert main([*arguments, *QUICK]) == 2
    assert "a model or an input changed" in capsys.readouterr().err


def test_two_workflows_give_a_script_a_verdict_that_ignores_what_was_learnt(
    server, render, tmp_path, capsys, monkeypatch
):
    def graph(speed, model):
        sampler = stock_ksampler(model=["1", 0], cfg=1.0, steps=13)
        return stock_graph(model=model, n1=node(SPEED_UP, model=["4", 0], speed=speed), n3=sampler)

    def stored():
        return {path: path.read_bytes() for path in server.folder.rglob("user/**/[cs][ap]*-*.*")}

    def measure(limit):
        flags = [f"-o{tmp_path}/r.html", f"--max-error={limit}", "--json", "--ignore-learnt"]
        status = main(["measure", server.url, *map(str, paths), *flags, *QUICK, "--steps=2"])
        return status, json.loads(capsys.readouterr().out)

    paths = {tmp_path / f"{name}.json": name for name in ("cifar-latent-flow", "tuning-eps")}
    for path, model in paths.items():
        path.write_text(json.dumps(graph("fast", model)))
    server.run(graph("learn", "cifar-latent-flow"))
    (learnt,) = render(graph("fast", "cifar-latent-flow"), Method("speed_up", speed="fast"))
    assert learnt.stages["3"].source == "learnt"
    before, _ = stored(), capsys.readouterr()
    monkeypatch.setattr("optimized_sigmas.commands.measure.command.PROMPTS", ())

    status, found = measure(0.05)
    assert (status, found["held"], found["limit"]) == (0, True, 0.05)
    assert before and stored() == before
    assert [each["samplers"][0]["flow"] for each in found["workflows"]] == [True, False]
    for workflow in found["workflows"]:
        assert not workflow["failures"] and workflow["samplers"][0]["shape"][0] == 1
        (image,) = workflow["methods"]["Speed Up, max_error 0.05"]["images"]
        assert image["calls"] < 13 and image["sources"] == ["surrogate"]
        assert 0 < image["error"] <= 0.05 and 0 < image["stated_error"] <= 0.05
        assert workflow["methods"][found["recommended"]]["worst_error"] <= 0.05

    # A Speed Up that ignores its limit, as one that misjudges a model does.
    monkeypatch.setattr(
        "optimized_sigmas.commands.measure.rendering.rewritten",
        lambda subject, method, *rest: rewritten(
            subject, Method("speed_up", speed="fast") if method.max_error else method, *rest
        ),
    )
    status, found = measure(0.001)
    assert (status, found["held"]) == (1, False)


def recoloured(path):
    """The same render, as another model under the same name would have made it."""
    with Image.open(path) as image:
        facts, content = PngInfo(), io.BytesIO()
        for key, value in image.text.items():
            facts.add_text(key, value)
        ImageOps.invert(image).save(content, "PNG", pnginfo=facts)
    return content.getvalue()


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        (
            {"n4": node("SmallCheckpoint", name="gone")},
            [],
            "SmallCheckpoint (node 4): Value not in",
        ),
        ({"n5": node("FancyLatent")}, [], "This ComfyUI has no FancyLatent (node 5)"),
        ({"n3": stock_ksampler(denoise=0.0)}, [], "takes no steps"),
        ({}, ["--pair=euler/karas"], "no scheduler 'karas'"),
    ],
)
def test_a_workflow_that_cannot_run_names_the_cause(
    server, tmp_path, capsys, changes, flags, message
):
    (tmp_path / "w.json").write_text(json.dumps(stock_graph(**changes)))
    assert main(["measure", server.url, f"{tmp_path}/w.json", f"-o{tmp_path}/r.html", *flags]) == 2
    assert message in capsys.readouterr().err
