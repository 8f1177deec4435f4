"""The examples, the panel and the help pages, in a real browser on a real ComfyUI."""

import json
import re
import shutil

import av
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from optimized_sigmas.commands.measure.workflow import read_workflow
from optimized_sigmas.sigmas import save_calibration
from support.calibrations import small_calibration
from support.stock_graphs import stock_graph, stock_ksampler
from tools.comfy.playground import PACK
from tools.comfy.server import WorkflowError, node, wait_for
from tools.hosts import ROOT

from .editor import FRONTENDS, chromium_for_tests, open_editor
from .examples import (
    FOLDER,
    LINK_ENDS,
    NAMES,
    corners_of,
    graphs_of,
    link_curve,
    nodes_of,
    read_example,
    use_small_model,
)

START, SUBGRAPH, _, COMPARE, _, CALIBRATE, _, _ = NAMES
SPEED_UP = "OptimizedSigmasSpeedUp"
MODEL_FILES = {"ckpt_name", "unet_name", "vae_name", "clip_name", "clip_name1", "clip_name2"}

each_example = pytest.mark.parametrize("name", NAMES)
# For tests that spend their time in the server, and would show nothing new in a second frontend.
pinned_only = pytest.mark.parametrize("editor", ["pinned"], indirect=True)
newest_only = pytest.mark.parametrize("editor", ["newest"], indirect=True)
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module", params=FRONTENDS)
def editor(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("comfyui")
    with open_editor(folder, chromium_for_tests(), request.param) as opened:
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
    return {int(each["id"]): each.get("widgets_values") or [] for each in nodes}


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
        editor, "cifar-latent-flow" if re.search("subgraph|video", name) else "tuning-eps"
    )
    return editor.run()


def test_the_template_browser_shows_the_examples_in_order_and_opens_one(editor, request):
    page = editor.page
    page.get_by_role("button", name="Templates").click()
    for name in NAMES:
        # A thumbnail loads once its card is in view.
        page.get_by_role("heading", name=name, exact=True).scroll_into_view_if_needed()
        thumbnail = page.get_by_role("img", name=name, exact=True)
        with Image.open(FOLDER / f"{name}.jpg") as file:
            expect(thumbnail).to_have_js_property("naturalWidth", file.width)
    headings = page.get_by_role("dialog").get_by_role("heading").all_inner_texts()
    assert [each for each in headings if each in NAMES] == NAMES
    page.get_by_role("heading", name="two-expert").click()
    if request.node.callspec.params["editor"] == "newest":  # it lists the models first
        page.get_by_role("button", name="Just open").click()
    page.wait_for_function(
        "app.graph.nodes.some(node => node.title == 'Low-noise expert')", polling=100
    )
    expect(page.get_by_role("dialog")).to_be_hidden()


@each_example
def test_an_example_opens_with_known_nodes_and_valid_widgets(editor, definitions, name):
    workflow = read_example(name)
    editor.load(workflow)
    prompt = editor.prompt()
    saved = {i: n for i, n in nodes_of(workflow).items() if n["type"] != "Note" and not n["mode"]}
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
    opened = graphs_of(editor.page.evaluate("app.graph.serialize()"))
    for graph, original in zip(opened, graphs_of(workflow), strict=True):
        assert widget_values(graph["nodes"]) == widget_values(original["nodes"])
        for host in (each for each in workflow["nodes"] if each["type"] == graph["id"]):
            editor.enter(host["id"])
        assert not links_behind_nodes(editor.page.evaluate(LINK_ENDS), corners_of(graph["nodes"]))


def links_behind_nodes(links, corners):
    return [
        (source, target, node_id)
        for source, target, *ends in links
        for curve in [link_curve(*ends)]
        for node_id, (start, end) in corners.items()
        if node_id not in (source, target) and ((start < curve) & (curve < end)).all(axis=1).any()
    ]


def check_is_a_picture(editor, output):
    (entry,) = output["images"]
    with av.open(
        editor.server.folder / entry["type"] / entry["subfolder"] / entry["filename"]
    ) as f:
        pixels = next(f.decode(video=0)).to_ndarray(format="rgb24")[::8, ::8].astype(float)
    # A picture has contrast, which a blank lacks, and neighbours that agree, which noise lacks.
    assert pixels.std() > 10
    assert np.corrcoef(pixels[1:].ravel(), pixels[:-1].ravel())[0, 1] > 0.5
    # Decoded noise is smooth too, but only within one pixel of the latent.
    assert np.corrcoef(pixels[3:].ravel(), pixels[:-3].ravel())[0, 1] > 0.2


@pinned_only
@pytest.mark.parametrize("name", sorted(set(NAMES) - {START, SUBGRAPH, COMPARE, CALIBRATE}))
def test_an_example_runs_to_a_picture_on_a_small_model(editor, name):
    logged = len(editor.server.log)
    check_is_a_picture(editor, output_of(editor, run_example(editor, name), "Save"))
    assert not re.search("Not calibrated|Unchanged", editor.server.log[logged:])
    speed_ups = [each["type"] for each in read_example(name)["nodes"]].count(SPEED_UP)
    expect(editor.panels.filter(has_text="calls saved")).to_have_count(speed_ups)


def test_the_address_that_the_playground_prints_opens_a_graph_that_does_as_its_note_says(editor):
    editor.load(editor.start)
    check_is_a_picture(editor, output_of(editor, editor.run(), "Save"))
    expect(editor.panels).to_contain_text(re.compile(r"KSampler: \d+ of 20 calls, .*% off"))


def test_the_subgraph_example_shows_what_was_saved_and_its_image_knows_an_edit(editor):
    output = output_of(editor, run_example(editor, SUBGRAPH), "Save")
    check_is_a_picture(editor, output)
    expect(editor.panels).to_contain_text(re.compile(r"\d of 8 calls, .*% off.*calls? saved"))

    editor.drop(editor.server.folder / "output" / output["images"][0]["filename"])
    editor.page.evaluate(
        """app.graph.getNodeById(13).subgraph.getNodeById(6).widgets
            .find(each => each.name == "control_after_generate").value = "fixed" """
    )
    set_widget(editor, 8, "filename_prefix", "renamed")
    assert sent_plans(editor) == ["13:6"]
    set_widget(editor, 13, "text", "a ship")
    assert sent_plans(editor) == []


def sped_up(sampler="euler", label=1, seed=3, **more):
    inputs = {"positive": ["1", 1], "negative": ["1", 2], "latent_image": ["1", 3]}
    settings = {"seed": seed, "steps": 7, "cfg": 1.0, "scheduler": "simple", "denoise": 1.0}
    return {
        "1": node("BenchmarkModel", name="tuning-flow", label=label, batch=1),
        "2": node(SPEED_UP, model=["1", 0], speed="fast", calls=4),
        "3": node("KSampler", model=["2", 0], sampler_name=sampler, **inputs, **settings),
        "4": node("VAEDecode", samples=["3", 0], vae=["1", 4]),
        "5": node("SaveImage", images=["4", 0], filename_prefix="dropped"),
    } | more


def set_widget(editor, node_id, name, value):
    setter = """([id, name, value]) => {
        app.graph.getNodeById(id).widgets.find(each => each.name == name).value = value
    }"""
    editor.page.evaluate(setter, [node_id, name, value])


def look_at(editor, node_id):
    editor.page.evaluate("id => app.canvas.centerOnNode(app.canvas.graph.getNodeById(id))", node_id)


UNDER = """(panel, id) => {
    const node = app.canvas.graph.getNodeById(id)
    const canvas = app.canvas.canvas.getBoundingClientRect()
    const [x, y] = app.canvas.ds.convertOffsetToCanvas([node.pos[0], node.pos[1] + node.size[1]])
    const box = panel.getBoundingClientRect()
    return Math.abs(box.x - canvas.x - x) < 5 && Math.abs(box.y - canvas.y - y) < 45
}"""


@pytest.fixture(params=["canvas", "vue"])
def renderer(request, editor):
    editor.use_vue_nodes(request.param == "vue")
    yield
    editor.use_vue_nodes(False)


def test_the_panel_has_each_sampler_outside_and_inside_a_subgraph_until_a_bypass(editor, renderer):
    def check_is_under(node_id):
        look_at(editor, node_id)
        wait_for(lambda: panel.evaluate(UNDER, node_id), "the panel under its node", 30)

    page, panel, nodes = editor.page, editor.panels, sped_up()
    second = nodes["3"]["inputs"] | {"latent_image": ["3", 0], "denoise": 0.5, "steps": 9}
    nodes["6"] = node("KSampler", **second) | {"_meta": {"title": "<b>Hires</b>"}}
    nodes["4"]["inputs"]["samples"] = ["6", 0]
    editor.build(nodes)
    expect(panel).to_have_count(0)
    host = page.evaluate(
        """ids => app.graph.convertToSubgraph(
            new Set(ids.map(id => app.graph.getNodeById(id)))).node.id""",
        [1, 2, 3, 6],
    )
    editor.run()
    expect(panel).to_have_text(
        re.compile(r"KSampler: 4 of 7 calls, .*<b>Hires</b>: 4 of 9 calls, .*8 calls saved")
    )
    real = [each["real_calls"] for each in editor.last_report()["samplers"]]
    strips = "all => all.map(one => [...one.children].flatMap((i, n) => i.className ? [n] : []))"
    # The page may still be working through the job's messages.
    wait_for(lambda: panel.locator(".strip").evaluate_all(strips) == real, "both strips", 30)
    check_is_under(host)
    editor.enter(host)
    check_is_under(2)
    page.evaluate("app.canvas.graph.getNodeById(2).mode = 4")
    expect(panel).to_be_hidden()


def test_each_tab_keeps_its_own_panel_through_a_cached_run_and_a_reload(editor):
    def open_tab(calls):
        page.evaluate(
            "([w, name]) => app.loadGraphData(w, true, true, name)", [saved, f"tab{calls}"]
        )
        expect(editor.panels).to_be_hidden()
        set_widget(editor, 2, "calls", calls)
        editor.run()
        expect(editor.panels).to_contain_text(f"{calls} of 7 calls")

    page = editor.page
    page.evaluate("app.extensionManager.setting.set('Comfy.Workflow.Persist', true)")
    editor.build(sped_up())
    set_widget(editor, 3, "control_after_generate", "fixed")
    saved = page.evaluate("app.graph.serialize()")
    open_tab(5), open_tab(4)
    page.locator(".workflow-tab", has_text="tab5").click()
    expect(editor.panels).to_contain_text("5 of 7 calls")
    editor.panels.get_by_role("button", name="Hide").click()
    expect(editor.panels).to_be_hidden()
    editor.run(), editor.run()
    assert editor.last_report()["samplers"][0]["is_cached"]
    expect(editor.panels).to_contain_text("5 of 7 calls")
    page.goto(editor.server.url)
    expect(editor.panels).to_contain_text("5 of 7 calls", timeout=120_000)
    page.evaluate("app.extensionManager.setting.set('Comfy.Workflow.Persist', false)")


@pytest.mark.parametrize(("sampler", "made_in"), [("euler", "editor"), ("calibrated", "API")])
def test_a_dropped_png_gives_its_pixels_until_its_plan_is_dropped(editor, sampler, made_in):
    server = editor.server

    def pixels(output):
        return server.images(output)[0].tobytes()

    def learn_afresh(label):
        shutil.rmtree(server.folder / "user" / "__optimized_sigmas", ignore_errors=True)
        server.run(sped_up(sampler, label, **{"2": node(SPEED_UP, model=["1", 0], speed="learn")}))

    named = editor.panels.get_by_text(re.compile(r"(Uses|This is) the image's (own )?plan\."))
    learn_afresh(2)
    editor.build(sped_up(sampler))
    shared = (editor.run() if made_in == "editor" else server.run(sped_up(sampler)))["5"]
    learn_afresh(6)
    own = pixels(server.run(sped_up(sampler))["5"])
    assert own != pixels(shared)
    editor.drop(server.folder / "output" / shared["images"][0]["filename"])
    set_widget(editor, 3, "control_after_generate", "fixed")
    assert pixels(editor.run()["5"]) == pixels(shared)
    expect(named).to_have_count(1)
    editor.run()
    expect(named).to_have_count(1)

    look_at(editor, 2 if sampler == "euler" else 3)
    editor.panels.filter(has_text="came with").hover(position={"x": 20, "y": 5}, force=True)
    editor.panels.get_by_role("button", name="Drop the image's plan").click()
    assert pixels(editor.run()["5"]) == own
    expect(editor.panels.filter(has_text="image's")).to_have_count(0)


def saved_plans(editor):
    return editor.page.evaluate("Object.keys(app.graph.serialize().extra.optimized_sigmas ?? {})")


@newest_only
def test_an_edit_ends_the_plan_of_an_opened_image_and_says_so(editor):
    (entry,) = editor.server.run(sped_up(seed=8))["5"]["images"]
    editor.drop(editor.server.folder / "output" / entry["filename"])
    drop = editor.panels.get_by_role("button", name="Drop")
    expect(editor.panels).to_contain_text("came with its image's plan")
    set_widget(editor, 2, "speed", "learn")
    expect(editor.panels).to_contain_text("no longer applies")
    assert not drop.count() and not saved_plans(editor)
    set_widget(editor, 2, "speed", "fast")
    expect(drop).to_have_count(1)
    assert saved_plans(editor) == ["3"]
    editor.page.evaluate(
        "app.graph.getNodeById(1).connect(2, app.graph.getNodeById(3), 'positive')"
    )
    assert sent_plans(editor) == []
    expect(editor.panels).to_contain_text("4 of 7 calls")
    expect(editor.panels).not_to_contain_text("image's")


@newest_only
def test_an_images_calibration_serves_other_seeds_and_goes_once_it_does_not_fit(editor):
    (entry,) = editor.server.run(sped_up("calibrated", seed=8))["5"]["images"]
    editor.drop(editor.server.folder / "output" / entry["filename"])
    set_widget(editor, 3, "seed", 9)
    editor.run()
    expect(editor.panels.filter(has_text="This is the image's own plan")).to_have_count(1)
    expect(editor.panels.filter(has_text="calibrated sampler acts instead")).to_have_count(1)
    assert saved_plans(editor) == ["3"]
    set_widget(editor, 3, "steps", 2)
    editor.run()
    expect(editor.panels.filter(has_text="came with")).to_have_count(0)
    expect(editor.panels.filter(has_text="was dropped")).to_have_count(1)
    assert not saved_plans(editor)


# The contrast of the first row's words with the panel, as WCAG defines it.
CONTRAST = """(panel) => {
    const pixel = new OffscreenCanvas(1, 1).getContext("2d")
    const [words, ground] = [
        getComputedStyle(panel.querySelector(".row")).color,
        getComputedStyle(panel).backgroundColor,
    ].map(colour => {
        pixel.fillStyle = colour
        pixel.fillRect(0, 0, 1, 1)
        const [r, g, b] = [...pixel.getImageData(0, 0, 1, 1).data].map(v => (v / 255) ** 2.2)
        return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05
    })
    return ground / words
}"""
# Puts a node this far under another, and returns where its title then starts on the screen.
PUT_UNDER = """([id, upper, gap]) => {
    const [x, y, , height] = app.graph.getNodeById(upper).getBounding()
    app.graph.getNodeById(id).pos = [x, y + height + gap + LiteGraph.NODE_TITLE_HEIGHT]
    app.canvas.draw(true, true)
    const top = app.canvas.ds.convertOffsetToCanvas([x, y + height + gap])[1]
    return top + app.canvas.canvas.getBoundingClientRect().y
}"""


@newest_only
def test_a_wrong_link_is_told_readably_and_the_panel_dims_and_covers_no_node(editor):
    def bottom():
        box = panel.bounding_box()
        return box["y"] + box["height"]

    page, panel = editor.page, editor.panels
    nodes = sped_up(
        **{"6": node("BasicScheduler", model=["2", 0]), "7": node("PreviewAny", source=["6", 0])}
    )
    nodes["3"]["inputs"]["model"] = ["1", 0]
    editor.build(nodes)
    editor.run()
    expect(panel.locator(".warning:not(.stale)")).to_contain_text("no sampler ran with this model")
    page.evaluate("app.extensionManager.setting.set('Comfy.ColorPalette', 'light')")
    wait_for(lambda: panel.evaluate(CONTRAST) > 4.5, "dark words on a light panel", 30)
    page.evaluate("app.extensionManager.setting.set('Comfy.ColorPalette', 'dark')")

    page.evaluate("app.graph.getNodeById(2).connect(0, app.graph.getNodeById(3), 'model')")
    expect(panel.locator(".stale")).to_contain_text("no sampler")
    editor.run()  # this moves the seed on, which is no edit
    expect(panel.locator(".total:not(.stale)")).to_have_text("3 calls saved.")
    expect(panel.get_by_title("not the saving")).to_contain_text("% off")
    set_widget(editor, 2, "speed", "off")
    expect(panel.locator(".row:not(.stale)")).to_have_count(0)

    look_at(editor, 2)
    page.mouse.move(800, 20)
    title = page.evaluate(PUT_UNDER, [4, 2, 35])
    wait_for(lambda: bottom() <= title, "the panel to fold", 30)
    panel.hover()
    assert bottom() > title


@newest_only
def test_errors_show_under_the_node_and_a_new_node_is_ready_for_use(editor):
    page, folder = editor.page, editor.server.folder
    shutil.rmtree(folder / "user" / "__optimized_sigmas", ignore_errors=True)
    editor.build(
        {"1": node("OptimizedSigmasLoadCalibration"), "2": node("PreviewAny", source=["1", 2])}
    )
    with pytest.raises(WorkflowError):
        editor.run()
    expect(editor.panels.locator(".error")).to_contain_text("No calibration is picked")

    (folder / "models" / "calibrations").mkdir(parents=True, exist_ok=True)
    save_calibration(small_calibration(), folder / "models" / "calibrations" / "a.safetensors")
    with pytest.raises(WorkflowError):
        editor.run()
    wait_for(lambda: editor.prompt()["1"]["inputs"]["file"] == "a.safetensors", "a pick", 30)
    editor.run()
    expect(editor.panels).to_have_text(re.compile("^×Calibrat"))
    width, height = page.evaluate("[...LiteGraph.createNode('OptimizedSigmasPlot').size]")
    assert width >= 512 and height >= 480


def sent_plans(editor):
    with editor.page.expect_request("**/api/prompt") as sent:
        editor.run()
    workflow = sent.value.post_data_json["extra_data"]["extra_pnginfo"]["workflow"]
    return list(workflow["extra"].get("optimized_sigmas", {}))


@pytest.mark.parametrize("renderer", ["vue"], indirect=True)
def test_manage_calibrations_is_current_and_warns_by_a_toast_in_place_of_failing(editor, renderer):
    page = editor.page
    shutil.rmtree(editor.server.folder / "user" / "__optimized_sigmas", ignore_errors=True)
    nodes = sped_up(**{"9": node("OptimizedSigmasManageCalibrations", action="remove")})
    nodes["2"]["inputs"]["speed"] = "learn"
    editor.build(nodes)
    page.evaluate("app.canvas.centerOnNode(app.graph.getNodeById(9))")
    expect(editor.panels).to_have_count(1)
    expect(editor.panels).to_contain_text("No calibration is stored")
    assert editor.run()["5"]["images"]
    toasts = page.get_by_role("alert").filter(has_text="no calibration is picked")
    expect(toasts.last).to_be_visible()
    expect(editor.panels.filter(has_text="learnt from 1 render")).to_be_visible()
    page.locator('.lg-node[data-node-id="9"]').get_by_text("none", exact=True).click()
    expect(page.get_by_role("option", name="learnt from 1 render")).to_be_visible()
    page.keyboard.press("Escape")


@pinned_only
def test_the_last_line_stays_dimmed_while_the_next_job_samples(editor):
    editor.build(sped_up())
    editor.run()
    expect(editor.panels).to_contain_text("4 of 7 calls")
    for change in [(1, "fault", "slow"), (2, "calls", 50), (3, "steps", 60)]:
        set_widget(editor, *change)
    calls = editor.server.folder / "calls.jsonl"
    calls.write_text("")
    editor.page.get_by_test_id("queue-button").click()
    wait_for(lambda: len(calls.read_text().splitlines()) > 4, "the first calls", 60)
    expect(editor.page.locator(".optimized-sigmas-panel.outdated")).to_contain_text("4 of 7 calls")
    editor.page.get_by_role("button", name="Cancel current run").click()
    expect(editor.panels).to_have_text(re.compile("^×Did nothing, because the job stopped first.$"))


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


@pinned_only
def test_the_comparison_shows_its_whole_report_and_no_node_grows_over_another(editor):
    outputs = run_example(editor, COMPARE)
    check_is_a_picture(editor, output_of(editor, outputs, "PreviewImage"))
    (report,) = output_of(editor, outputs, "PreviewAny")["text"]
    assert re.match(
        r".*[aA]s (fast|slow), .*% off your image, in \d+ calls against 20", report.splitlines()[-1]
    )
    editor.page.evaluate("app.canvas.centerOnNode(app.graph.findNodeByTitle('Report'))")
    box = editor.page.locator("textarea[readonly]:visible")
    expect(box).to_have_value(report)
    assert box.evaluate("box => box.scrollHeight <= box.clientHeight")
    saved = {each["id"]: each["size"] for each in read_example(COMPARE)["nodes"]}
    for each in editor.page.evaluate("app.graph.serialize().nodes"):
        assert each["size"] == saved.get(each["id"], each["size"]), each["type"]


@pinned_only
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
    look_at(editor, 1)
    page.evaluate("app.canvas.selectNode(app.graph.nodes[0])")
    page.get_by_role("button", name=re.compile("^(Node )?Info$")).click()
    for kind, definition in our_nodes.items():
        page.evaluate(
            "kind => app.canvas.selectNode(app.graph.add(LiteGraph.createNode(kind)))", kind
        )
        # The page that the editor makes up for a node without one has no such heading.
        title = page.get_by_role("heading", level=1, name=definition["display_name"], exact=True)
        expect(title).to_be_visible()
