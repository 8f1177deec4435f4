"""The examples and the help pages, in a real browser on a real ComfyUI."""

import itertools
import json
import re
import shutil

import av
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from optimized_sigmas.commands.measure.workflow import read_workflow
from support.stock_graphs import stock_graph, stock_ksampler
from tools.comfy.playground import PACK
from tools.comfy.server import node, wait_for
from tools.hosts import ROOT

from .editor import chromium_for_tests, open_editor
from .examples import (
    FOLDER,
    LINK_ENDS,
    NAMES,
    TITLE_HEIGHT,
    link_curve,
    read_example,
    use_small_model,
)

START, _, _, COMPARE, _, CALIBRATE, _ = NAMES
MODEL_FILES = {"ckpt_name", "unet_name", "vae_name", "clip_name", "clip_name1", "clip_name2"}

each_example = pytest.mark.parametrize("name", NAMES)
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def editor(tmp_path_factory):
    with open_editor(tmp_path_factory.mktemp("comfyui"), chromium_for_tests()) as opened:
        yield opened


@pytest.fixture(scope="module")
def definitions(editor):
    return editor.server.request("/object_info")


@pytest.fixture(scope="module")
def our_nodes(definitions):
    module = f"custom_nodes.{PACK}"
    return {
        kind: each
        for kind, each in definitions.items()
        if each["python_module"] == module and not each.get("dev_only")
    }


def declared_inputs(definition):
    return definition["input"]["required"] | definition["input"].get("optional", {})


def is_allowed(value, kind, limits=None):
    limits = limits or {}
    if isinstance(kind, list) or kind == "COMBO":
        return value in limits.get("options", kind)
    if kind.startswith("COMFY_DYNAMICCOMBO"):
        return value in [option["key"] for option in limits["options"]]
    if kind in ("INT", "FLOAT"):
        numeric = type(value) in ((int,) if kind == "INT" else (int, float))
        return numeric and limits.get("min", value) <= value <= limits.get("max", value)
    return type(value) is {"STRING": str, "BOOLEAN": bool}[kind]


def widget_values(nodes):
    return {each["id"]: each.get("widgets_values") or [] for each in nodes}


def output_of(editor, outputs, kind, title=None):
    """What the one node of this kind, and of this title if given, put out."""
    (found,) = (
        outputs[node_id]
        for node_id, each in editor.prompt().items()
        if each["class_type"].startswith(kind) and title in (None, each["_meta"]["title"])
    )
    return found


def run_example(editor, name):
    editor.load(read_example(name))
    use_small_model(
        editor, "cifar-latent-flow" if re.search("distilled|video", name) else "tuning-eps"
    )
    return editor.run()


def test_the_template_route_lists_every_example(editor):
    assert sorted(editor.server.request("/workflow_templates")[PACK]) == NAMES


def test_the_template_browser_shows_every_thumbnail_and_opens_an_example(editor):
    page = editor.page
    page.get_by_role("button", name="Templates").click()
    for name in NAMES:
        # A thumbnail loads once its card is in view.
        page.get_by_role("heading", name=name).scroll_into_view_if_needed()
        thumbnail = page.get_by_role("img", name=name)
        with Image.open(FOLDER / f"{name}.jpg") as file:
            expect(thumbnail).to_have_js_property("naturalWidth", file.width)
    page.get_by_role("img", name="two-expert").click()
    page.wait_for_function(
        "app.graph.nodes.some(node => node.title == 'Low-noise expert')", polling=100
    )
    expect(page.get_by_role("dialog")).to_be_hidden()


@each_example
def test_an_example_opens_with_known_nodes_and_valid_widgets(editor, definitions, name):
    workflow = read_example(name)
    editor.load(workflow)
    prompt = editor.prompt()
    running = (each for each in workflow["nodes"] if each["type"] != "Note" and not each["mode"])
    saved = {str(each["id"]): each for each in running}
    assert prompt.keys() == saved.keys()
    for node_id, each in read_workflow(FOLDER / f"{name}.json", lambda: definitions).items():
        assert each["inputs"].items() <= prompt[node_id]["inputs"].items()
    for node_id, each in saved.items():
        definition, inputs = definitions[each["type"]], prompt[node_id]["inputs"]
        module = definition["python_module"]
        assert module == f"custom_nodes.{PACK}" or not module.startswith("custom_nodes")
        assert definition["input"]["required"].keys() <= inputs.keys(), each["type"]
        for input_name, declared in declared_inputs(definition).items():
            value = inputs.get(input_name)
            if input_name in MODEL_FILES:
                assert value.endswith(".safetensors")
            elif input_name in inputs and not isinstance(value, list):
                assert is_allowed(value, *declared), (each["type"], input_name, value)

    # Values are saved by position, so a widget that was added or dropped shows here.
    opened = editor.page.evaluate("app.graph.serialize().nodes")
    assert widget_values(opened) == widget_values(workflow["nodes"])
    assert not links_behind_nodes(editor.page.evaluate(LINK_ENDS), corners_of(opened))


def corners_of(nodes):
    return {
        int(each["id"]): (
            np.subtract(each["pos"], (0, TITLE_HEIGHT)),
            np.add(each["pos"], each["size"]),
        )
        for each in nodes
    }


def links_behind_nodes(links, corners):
    return [
        (source, target, node_id)
        for source, target, *ends in links
        for curve in [link_curve(*ends)]
        for node_id, (start, end) in corners.items()
        if node_id not in (source, target) and ((start < curve) & (curve < end)).all(axis=1).any()
    ]


@each_example
def test_an_example_has_a_note_and_no_overlap_or_backward_link(name):
    workflow = read_example(name)
    assert [each["type"] for each in workflow["nodes"]].count("Note") == 1
    corners = corners_of(workflow["nodes"])
    for one, other in itertools.combinations(corners, 2):
        (start, end), (other_start, other_end) = corners[one], corners[other]
        assert (end <= other_start).any() or (other_end <= start).any(), (one, other)
    for _, source, _, target, *_ in workflow["links"]:
        assert corners[source][1][0] <= corners[target][0][0], (source, target)


@each_example
def test_an_example_says_where_to_download_each_model(name):
    for each in read_example(name)["nodes"]:
        files = [v for v in each.get("widgets_values") or [] if str(v).endswith(".safetensors")]
        models = each["properties"].get("models", [])
        assert [model["name"] for model in models] == files
        assert bool(files) == ("Loader" in each["type"])
        for model in models:
            assert re.fullmatch(rf"https://huggingface\.co/.+/{model['name']}", model["url"])
            assert model["directory"] in ("checkpoints", "diffusion_models", "text_encoders", "vae")


def check_is_a_picture(editor, output):
    (entry,) = output["images"]
    with av.open(
        editor.server.folder / entry["type"] / entry["subfolder"] / entry["filename"]
    ) as f:
        pixels = next(f.decode(video=0)).to_ndarray(format="rgb24")[::8, ::8].astype(float)
    # A picture has contrast, which a blank lacks, and neighbours that agree, which noise lacks.
    assert pixels.std() > 10
    assert np.corrcoef(pixels[1:].ravel(), pixels[:-1].ravel())[0, 1] > 0.5


@pytest.mark.parametrize("name", sorted(set(NAMES) - {START, COMPARE, CALIBRATE}))
def test_an_example_runs_to_a_picture_on_a_small_model(editor, name):
    logged = len(editor.server.log)
    check_is_a_picture(editor, output_of(editor, run_example(editor, name), "Save"))
    assert not re.search("Not calibrated|Unchanged", editor.server.log[logged:])
    assert editor.server.log[logged:].count("Learning, 1 of 2") == sum(
        each["type"] == "OptimizedSigmasSpeedUp" for each in read_example(name)["nodes"]
    )


def test_the_address_that_the_playground_prints_opens_a_graph_that_does_as_its_note_says(editor):
    editor.load(editor.start)
    for line in ("^Learning, 1 of 2", "^Learnt", "^10 of 20 calls"):
        check_is_a_picture(editor, output_of(editor, editor.run(), "Save"))
        expect(editor.page.get_by_text(re.compile(line))).to_be_visible()


@pytest.mark.parametrize("made_in", ["the editor", "the API"])
@pytest.mark.parametrize("sampler", ["calibrated", "euler"])
def test_a_dropped_png_gives_its_pixels_whatever_is_stored(editor, sampler, made_in):
    server = editor.server

    def nodes(label, seed):
        inputs = {"positive": ["1", 1], "negative": ["1", 2], "latent_image": ["1", 3]}
        settings = {"seed": seed, "steps": 7, "cfg": 1.0, "scheduler": "simple", "denoise": 1.0}
        return {
            "1": node("BenchmarkModel", name="tuning-flow", label=label, batch=1),
            "2": node("OptimizedSigmasSpeedUp", model=["1", 0], speed="fast", calls=4),
            "3": node("KSampler", model=["2", 0], sampler_name=sampler, **inputs, **settings),
            "4": node("VAEDecode", samples=["3", 0], vae=["1", 4]),
            "5": node("SaveImage", images=["4", 0], filename_prefix="dropped"),
        }

    def pixels(output):
        return server.images(output)[0].tobytes()

    def learn_afresh(label):
        shutil.rmtree(server.folder / "user" / "__optimized_sigmas", ignore_errors=True)
        for seed in (1, 2):
            server.run(nodes(label, seed))

    learn_afresh(2)
    editor.build(nodes(1, 3))
    shared = (editor.run() if made_in == "the editor" else server.run(nodes(1, 3)))["5"]
    learn_afresh(6)
    assert pixels(server.run(nodes(1, 3))["5"]) != pixels(shared)
    editor.drop(server.folder / "output" / shared["images"][0]["filename"])
    assert pixels(editor.run()["5"]) == pixels(shared)


def test_cancel_during_a_calibration_leaves_no_progress_on_the_node(editor):
    names = ("model", "positive", "negative", "latent_image")
    links = {name: ["1", slot] for slot, name in enumerate(names)}
    editor.build(
        {
            "1": node("BenchmarkModel", name="tuning-v", fault="slow"),
            "2": node("KSampler", **links, steps=12, sampler_name="calibrated"),
            "3": node("PreviewAny", source=["2", 0]),
        }
    )
    editor.page.evaluate("app.canvas.centerOnNode(app.graph.getNodeById(2))")
    editor.page.get_by_test_id("queue-button").click()
    progress = editor.page.get_by_text("Calibrating")
    expect(progress).to_be_visible()
    logged = len(editor.server.log)
    editor.page.get_by_role("button", name="Cancel current run").click()
    expect(progress).to_be_hidden()
    wait_for(lambda: "Processing interrupted" in editor.server.log[logged:], "the cancel", 30)
    expect(progress).to_be_hidden()


def test_a_new_speed_up_has_room_for_a_long_status_line(editor):
    line = "Unchanged, because " + "of a long reason " * 6
    editor.build({"1": node("OptimizedSampler")})
    editor.page.evaluate(
        """text => {
            const added = app.graph.add(LiteGraph.createNode("OptimizedSigmasSpeedUp"))
            app.canvas.centerOnNode(added)
            app.api.dispatchCustomEvent("progress_text", {nodeId: String(added.id), text})
        }""",
        line,
    )
    box = editor.page.locator(".overflow-y-auto", has_text=line)
    expect(box).to_be_visible()
    assert box.evaluate("box => box.scrollHeight <= box.clientHeight")


def test_the_comparison_shows_its_whole_report_and_no_node_grows_over_another(editor):
    outputs = run_example(editor, COMPARE)
    check_is_a_picture(editor, output_of(editor, outputs, "PreviewImage"))
    (report,) = output_of(editor, outputs, "PreviewAny")["text"]
    assert report.splitlines()[-1].startswith("Speed Up: 20 passes against 40")
    editor.page.evaluate("app.canvas.centerOnNode(app.graph.findNodeByTitle('Report'))")
    box = editor.page.locator("textarea[readonly]:visible")
    expect(box).to_have_value(report)
    assert box.evaluate("box => box.scrollHeight <= box.clientHeight")
    saved = {each["id"]: each["size"] for each in read_example(COMPARE)["nodes"]}
    for each in editor.page.evaluate("app.graph.serialize().nodes"):
        assert each["size"] == saved.get(each["id"], each["size"]), each["type"]


def test_a_pasted_calibration_survives_saving_and_reopening(editor):
    outputs = run_example(editor, CALIBRATE)
    check_is_a_picture(editor, output_of(editor, outputs, "Save"))
    (text,) = output_of(editor, outputs, "PreviewAny", "Text to share")["text"]
    (report,) = output_of(editor, outputs, "PreviewAny", "Report")["text"]
    assert "8 steps" in report

    editor.build(
        {"1": node("OptimizedSigmasCalibrationFromText"), "2": node("PreviewAny", source=["1", 2])}
    )
    editor.page.locator("textarea:not([readonly]):visible").fill(text)
    saved = editor.page.evaluate("async () => (await app.graphToPrompt()).workflow")
    editor.load(read_example(START))
    editor.load(saved)
    (pasted,) = editor.run()["2"]["text"]
    assert "8 steps" in pasted and report.startswith(pasted)  # a reused one's has one more line


UNTIDY = """() => {
    const graph = app.graph, at = (id) => graph.getNodeById(id)
    const add = (kind) => graph.add(LiteGraph.createNode(kind))
    const widget = (node, name) => node.widgets.find(each => each.name == name)
    at(20).mode = 4
    at(21).mode = 2
    const reroute = add("Reroute"), primitive = add("PrimitiveNode")
    at(4).connect(2, reroute, 0)
    reroute.connect(0, at(8), "vae")
    primitive.connect(0, at(22), "quality")
    primitive.widgets[0].value = 70
    widget(at(7), "text").value = "a {cat|cat} // and no dog"
    widget(at(3), "control_after_generate").value = "increment"
    const inner = graph.convertToSubgraph(new Set([at(6), at(3)])).node
    widget(inner, "text").value = "a ship"
    widget(graph.convertToSubgraph(new Set([inner, at(5)])).node, "seed").value = 77
}"""


def test_measure_reads_a_saved_workflow_as_the_editor_would_send_it(editor, definitions, tmp_path):
    editor.build(
        stock_graph(
            n20=node("ModelSamplingSD3", model=["4", 0]),
            n21=node("PreviewImage", images=["8", 0]),
            n22=node("SaveAnimatedWEBP", images=["8", 0]),
            n3=stock_ksampler(model=["20", 0]),
        )
    )
    editor.page.evaluate(UNTIDY)
    saved = editor.page.evaluate("async () => (await app.graphToPrompt()).workflow")
    (tmp_path / "saved.json").write_text(json.dumps(saved))
    sent = {i: node(each["class_type"], **each["inputs"]) for i, each in editor.prompt().items()}
    (sampler_id,) = (i for i, each in sent.items() if each["class_type"] == "KSampler")
    assert sampler_id.count(":") == 2 and sent[sampler_id]["inputs"]["seed"] == 77
    assert read_workflow(tmp_path / "saved.json", lambda: definitions) == sent

    outputs = editor.run()
    for (entry,) in (outputs[node_id]["images"] for node_id in ("9", "22")):
        picture = editor.server.folder / "output" / entry["filename"]
        assert read_workflow(picture, dict)[sampler_id] == sent[sampler_id]


def test_a_search_finds_the_main_nodes_first(editor, our_nodes):
    def found(words, first, count):
        page.get_by_placeholder("Add a node").fill(words)
        expect(results.first).to_contain_text(first)
        return [text.splitlines()[0] for text in results.all_inner_texts()[:count]]

    page, results = editor.page, editor.page.get_by_test_id("result-item")
    main = {n["display_name"] for n in our_nodes.values() if n["category"].count("/") == 1}
    editor.build({"1": node("OptimizedSampler")})
    page.mouse.dblclick(1000, 750)
    assert "Optimized Sigmas (Scheduler)" in found("scheduler", "AlignYourSteps", 4)
    assert set(found("optimized", "Optimized Sigmas", len(main))) == main and len(main) <= 4
    page.keyboard.press("Escape")


def test_every_node_has_a_help_page_that_names_its_inputs_and_outputs(our_nodes):
    pages = {path.stem: path.read_text("utf-8") for path in (ROOT / "web" / "docs").glob("*.md")}
    assert pages and pages.keys() == our_nodes.keys()
    for kind, definition in our_nodes.items():
        title, inputs, outputs = re.split(r"^## (?:In|Out)puts$", pages[kind], flags=re.MULTILINE)
        assert title.startswith(f"# {definition['display_name']}\n")
        assert all(f"`{name}`" in inputs for name in declared_inputs(definition)), kind
        assert all(f"`{name}`" in outputs for name in definition["output_name"]), kind


def test_the_info_button_shows_each_help_page(editor, our_nodes):
    page = editor.page
    editor.build({"1": node("OptimizedSampler")})
    page.evaluate("app.canvas.selectNode(app.graph.nodes[0])")
    page.get_by_test_id("info-button").click()
    for kind, definition in our_nodes.items():
        page.evaluate(
            "kind => app.canvas.selectNode(app.graph.add(LiteGraph.createNode(kind)))", kind
        )
        # The page that the editor makes up for a node without one has no such heading.
        title = page.get_by_role("heading", level=1, name=definition["display_name"], exact=True)
        expect(title).to_be_visible()
