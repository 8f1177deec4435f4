"""The parts of `optimized-sigmas measure` that need no ComfyUI."""

import json
import threading
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from optimized_sigmas.commands.cli import main
from optimized_sigmas.commands.measure.client import Client
from optimized_sigmas.commands.measure.editor_format import from_editor
from optimized_sigmas.commands.measure.errors import latent_error, pixel_error, structure_error
from optimized_sigmas.commands.measure.findings import Findings
from optimized_sigmas.commands.measure.methods import SPEED_UP, YOURS, Method, shared_steps
from optimized_sigmas.commands.measure.renders import Render, Stage
from optimized_sigmas.commands.measure.results import Measurement, Result, cheapest_match, verdicts
from optimized_sigmas.commands.measure.rewrite import Case, rewritten
from optimized_sigmas.commands.measure.subject import RUN, find_subject
from optimized_sigmas.commands.measure.workflow import read_workflow
from support.stock_graphs import stock_graph, stock_ksampler
from tools.comfy.server import node

GRAPH = stock_graph("a café")
TEXT = json.dumps(GRAPH, ensure_ascii=False, indent=2)


def subject_of(graph, *choices):
    definitions = {each["class_type"]: {"output": []} for each in graph.values()}
    return find_subject(
        graph, definitions | {RUN: {}, "VAEDecode": {"output": ["IMAGE"]}}, *choices
    )


def stage(sigmas=(1, 0), passes=0, sampler="euler", calibration=0):
    return Stage(sampler, list(sigmas), 0, False, passes, 1, calibration, 9, 0, [], "")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("text", [TEXT, f'{{"prompt": {TEXT}, "client_id": "x"}}'])
def test_a_workflow_is_read_however_it_was_saved(tmp_path, encoding, text):
    (tmp_path / "w.json").write_text(text, encoding=encoding, newline="\r\n")
    assert read_workflow(tmp_path / "w.json", dict) == GRAPH


def test_a_comma_after_the_last_value_a_comment_and_a_code_fence_are_no_fault(tmp_path):
    graph = stock_graph("a list, ] // and more")
    edited = json.dumps(graph, indent=1).replace("\n }", ", // mine\n }")
    (tmp_path / "w.json").write_text(f"```json\n{edited}\n```")
    assert read_workflow(tmp_path / "w.json", dict) == graph


@pytest.mark.parametrize("kind", ["png", "webp", "jpeg"])
def test_a_workflow_is_read_from_the_picture_that_it_saved(tmp_path, kind):
    facts, exif = PngInfo(), Image.Exif()
    facts.add_text("prompt", json.dumps(GRAPH))
    exif[0x010F], exif[0x0110] = 'workflow:{"nodes": []}', f"Prompt:{TEXT}".encode()
    metadata = {"pnginfo": facts} if kind == "png" else {"exif": exif}
    Image.new("RGB", (4, 4)).save(tmp_path / "w", kind, **metadata)
    assert read_workflow(tmp_path / "w", dict) == GRAPH


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"nodes": [], "links": []}', "no nodes"),
        (b'{"nodes": [{"id": 1}]}', r"damaged.*Export \(API\)"),
        (b"\0\0\0 ftypisom", "this is a video"),
        (b"RIFF\0\0\0\0WEBP", "holds no workflow"),
        (TEXT[:200].encode(), "not JSON"),
        (b"[]", "no nodes"),
        (b"\x89PNG and no more", "holds no workflow"),
        (TEXT.encode("cp1252"), r"line \d+ is not UTF-8"),
        (b'{"1": {"inputs": {}}}', "node 1 has no class_type"),
        (json.dumps({"1": node("A", x=["2", 0])}).encode(), "node 2, which is gone"),
        (json.dumps({"1": node("A", x=["1", 0])}).encode(), "in a circle"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_workflow_is_refused_by_name(tmp_path, content, message):
    (tmp_path / "w.json").write_bytes(content)
    with pytest.raises(ValueError, match=rf"w\.json: .*{message}"):
        read_workflow(tmp_path / "w.json", dict)


TWO_IMAGES = stock_graph(n1=stock_ksampler(), n2=node("VAEDecode", samples=["1", 0]))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (stock_graph(n3=node("WanVideoSampler", steps=4)), r"no sampler.*WanVideoSampler \(node 3"),
        (stock_graph(n3=node("LoadLatent")), "no sampler that can be varied"),
        (stock_graph(n8=node("VAEDecodeAudio", samples=["3", 0])), "Nothing decodes"),
        (TWO_IMAGES, "--sampler-node"),
    ],
)
def test_a_workflow_with_nothing_to_vary_names_the_cause(graph, message):
    with pytest.raises(ValueError, match=message):
        subject_of(graph)


def test_a_decoder_whose_pack_is_missing_is_named():
    graph = stock_graph(n8=node("TinyDecode", samples=["3", 0]))
    definitions = {each["class_type"]: {"output": []} for each in GRAPH.values()} | {RUN: {}}
    with pytest.raises(ValueError, match=r"has no TinyDecode \(node 8\); install"):
        find_subject(graph, definitions)


def test_one_of_two_images_can_be_picked_and_the_other_does_not_run():
    subject = subject_of(TWO_IMAGES, ["1"])
    assert subject.image == ("2", 0) and not {"3", "8", "9"} & subject.graph.keys()


def test_a_branch_whose_save_node_is_muted_is_left_out():
    definitions = {each["class_type"]: {"output": []} for each in TWO_IMAGES.values()}
    definitions |= {RUN: {}, "VAEDecode": {"output": ["IMAGE"]}, "SaveImage": {"output_node": True}}
    assert find_subject(TWO_IMAGES, definitions).samplers == ("3",)


def test_values_that_a_packs_script_added_stop_the_run_only_if_their_node_is_needed():
    saved = {"nodes": [{"id": 5, "type": "Size", "widgets_values": ["a button", 512]}]}
    size = from_editor(saved, {"Size": {"input": {"required": {"width": ["INT"]}}}})["5"]
    assert subject_of(stock_graph(n20=size)).samplers == ("3",)
    with pytest.raises(ValueError, match=r"Size \(node 5\): its width was saved as 'a button'"):
        subject_of(stock_graph(n5=size))


def test_set_and_get_nodes_are_a_link_and_values_may_be_saved_by_name():
    nodes = [
        {"id": 1, "type": "Size", "widgets_values": {"width": 64, "preview": {}}},
        {"id": 2, "type": "SetNode", "widgets_values": ["w"], "inputs": [{"link": 1}]},
        {"id": 3, "type": "GetNode", "widgets_values": ["w"]},
        {"id": 4, "type": "Size", "inputs": [{"name": "width", "link": 2}]},
    ]
    saved = {"nodes": nodes, "links": [[1, 1, 0, 2, 0, "INT"], [2, 3, 0, 4, 0, "INT"]]}
    graph = from_editor(saved, {"Size": {"input": {"required": {"width": ["INT"]}}}})
    assert graph == {"1": node("Size", width=64), "4": node("Size", width=["1", 0])}


def test_the_prompt_is_found_behind_a_controlnet_and_the_negative_is_left():
    graph = stock_graph(
        n1=node("ControlNetApplyAdvanced", positive=["2", 0], negative=["7", 0]),
        n2=node("FluxGuidance", conditioning=["6", 0]),
        n3=stock_ksampler(positive=["1", 0], negative=["1", 1]),
    )
    assert subject_of(graph).prompt_places == (("6", "text"),)
    graph["2"] = node("ConditioningCombine", conditioning_1=["6", 0], conditioning_2=["7", 0])
    assert subject_of(graph).prompt_places == ()
    assert subject_of(graph, [], ["7.text"]).prompt_places == (("7", "text"),)


def test_the_workflows_own_cache_serves_its_settings_and_not_the_long_run():
    subject = subject_of(
        stock_graph(n1=node("EasyCache", model=["4", 0]), n3=stock_ksampler(model=["1", 0]))
    )
    for method, source in [(YOURS, "1"), (Method("reference", "euler", "reference", 60), "4")]:
        graph = rewritten(subject, method, Case(None, 0), {"3": 60})
        assert graph["3/guider"]["inputs"]["model"] == [source, 0]


def test_the_parts_of_a_split_run_share_the_steps_and_a_second_run_gets_its_own():
    stages = {"a": stage([9, 8, 7, 6]), "b": stage([6, 0]), "c": stage([3, 2, 1, 0])}
    assert shared_steps(stages, 8) == {"a": 6, "b": 2, "c": 8}
    assert shared_steps(stages, 2) == {"a": 1, "b": 1, "c": 2}


def test_the_errors_of_two_flat_images_are_their_closed_forms():
    dark, light = (np.full((16, 16, 3), level, np.uint8) for level in (50, 100))
    assert pixel_error(dark, light) == 50
    assert latent_error(np.full(9, -1.5), np.full(9, -2.0)) == 0.25
    assert structure_error(dark, light) == pytest.approx(2500 / (12500 + 6.5025), rel=1e-3)


def result(method, error, passes, own_error=0, **facts):
    renders = [Render(None, {"3": stage(passes=passes, **facts)})]
    return Result(method, renders, [error], [error], [own_error])


def test_a_loss_is_called_a_loss():
    results = [
        result(YOURS, 4, 40),
        result(Method("calibrated", "calibrated", "simple", 6), 8, 12, calibration=120),
        result(Method("stock", "euler", "simple", 6), 9, 12),
        result(Method("stock", "ipndm", "beta", 6), 4, 12),
    ]
    yours, stock, cost = verdicts(results)["calibrated, 6 steps"]
    assert yours.startswith("Ours is cheaper but further off: 2.00 times the error")
    assert stock.startswith("Ours lost: 2.00 times the error of ipndm / beta")
    assert "120 passes" in cost
    assert "ipndm / beta, 6 steps (not ours)" in cheapest_match(results)
    assert "nothing cheaper matched" in cheapest_match(results[:3])
    assert "adds noise" in cheapest_match(
        [result(YOURS, 40, 40, sampler="dpmpp_sde"), *results[1:]]
    )


def test_speed_up_is_judged_by_your_image_against_peers_with_no_more_passes():
    results = [
        result(YOURS, 4, 40),
        result(Method("speed_up", speed="balanced"), 9, 20, own_error=0.021),
        result(Method("speed_up", speed="gentle"), 4, 40),
        result(Method("stock", "euler", "simple", 8), 1, 16, own_error=0.25),
        result(Method("cache", cache="EasyCache", threshold=0.2), 5, 22, own_error=0.002),
    ]
    first, peer = verdicts(results)["Speed Up, balanced"]
    assert "2.1% off your own image" in first
    assert peer.startswith("Ours won") and "euler / simple, 8 steps, is 25% off" in peer
    assert verdicts(results)["Speed Up, gentle"] == ["It saved nothing."]
    results.append(result(Method("cache", cache="LazyCache", threshold=0.2), 5, 20, own_error=0.01))
    assert verdicts(results)["Speed Up, balanced"][1].startswith("Ours lost")
    results[1].stages[0].warnings.append("Details will differ.")
    assert verdicts(results)["Speed Up, balanced"][-1] == "It gave a warning for 1 of 1 images."


LIMITED = Method("speed_up", max_error=0.05)
GENTLE, BALANCED, FAST = (Method("speed_up", speed=s) for s in ("gentle", "balanced", "fast"))


def measurement(own_passes, runs, failures=None):
    """`runs` has each method's passes, and the error of each image. Speed Up states 2%."""
    results = []
    for method, (passes, *errors) in ({YOURS: (own_passes, 0, 0)} | runs).items():
        said = {"stated_error": 0.02} if method.kind == "speed_up" else {}
        each = replace(stage(passes=passes), calls=passes // 2, last_message="secret", **said)
        renders = [Render(None, {"3": each})] * len(errors)
        results.append(Result(method, renders, [9] * len(errors), [9] * len(errors), errors))
    secrets = {"file": "secret.json", "model_files": ["secret.ckpt"], "prompts": ["secret"] * 2}
    return Measurement(**secrets, results=results, failures=failures or {})


def test_one_image_over_the_limit_in_any_workflow_breaks_it_however_low_the_mean():
    first = {GENTLE: (30, 0.01, 0.01), BALANCED: (20, 0.01, 0.03), LIMITED: (10, 0.01, 0.05)}
    second = {GENTLE: (14, 0.01, 0.02), BALANCED: (10, 0.02, 0.04), LIMITED: (5, 0.001, 0.06)}
    both = [measurement(40, first), measurement(20, second)]
    alone, together = Findings(both[:1], 0.05), Findings(both, 0.05)
    assert (alone.has_held, alone.recommended) == (True, LIMITED)
    assert (together.has_held, together.recommended) == (False, BALANCED)
    assert together.headlines()[0] == (
        "Speed Up, max_error 0.05: the worst image is 6% off, and 1 of 4 are over 5%, "
        "in 25% of your passes. The limit did not hold."
    )
    assert together.worst_of(LIMITED)[0] is both[1] and together.worst_of(LIMITED)[1].worst == 1


def test_no_speed_is_recommended_that_saves_nothing_or_failed_on_a_workflow():
    runs = {GENTLE: (40, 0, 0), BALANCED: (20, 0.01, 0.09)}
    findings = Findings([measurement(40, runs | {FAST: (10, 0.01, 0.01)}), measurement(40, runs)])
    assert (findings.has_held, findings.recommended) == (None, None)
    assert findings.headlines()[0].startswith("Speed Up, balanced: the worst image is 9% off")
    assert findings.headlines()[-1] == "No setting of Speed Up saved passes with no image over 8%."


def test_the_summary_holds_stated_against_real_and_nothing_of_the_users():
    findings = Findings([measurement(40, {BALANCED: (20, 0.01, 0.09)}, {FAST: "secret"})])
    summary = findings.summary()
    row = next(line for line in summary.splitlines() if line.startswith(BALANCED.name))
    assert " ".join(row.split()[3:]) == "10 20 9.0% 5.0% 1 2.0% 0.50 to 4.50 9.00"
    assert "Speed Up, fast could not run" in summary
    assert "secret" not in "".join([summary, *findings.headlines()])


def test_the_workflows_own_speed_up_is_in_no_run_but_those_that_measure_it():
    own = node(SPEED_UP, model=["4", 0], speed="fast")
    subject = subject_of(stock_graph(n1=own, n3=stock_ksampler(model=["1", 0])))
    yours = rewritten(subject, YOURS, Case(None, 0), {})
    assert yours["3/guider"]["inputs"]["model"] == ["4", 0]
    ours = rewritten(subject, Method("speed_up", speed="gentle"), Case(None, 0), {})
    assert ours["3/cache"] == node(SPEED_UP, model=["4", 0], speed="gentle")


def test_the_cache_in_the_verdict_is_the_closest_unless_another_is_as_cheap_as_ours():
    results = [
        result(YOURS, 4, 40),
        result(Method("calibrated", "calibrated", "simple", 6), 3, 12),
        result(Method("cache", cache="EasyCache", threshold=0.2), 5, 22),
        result(Method("cache", cache="EasyCache", threshold=0.6), 20, 16),
        result(Method("cache", cache="LazyCache", threshold=0.6), 30, 10),
    ]
    assert "EasyCache 0.2" in verdicts(results[:-1])["calibrated, 6 steps"][1]
    assert "LazyCache 0.6" in verdicts(results)["calibrated, 6 steps"][1]


@contextmanager
def serving(answer):
    """A local server, and the paths that it was asked for. `answer` gives status, headers, body."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            asked.append(f"{self.path} {body}".strip())
            status, headers, content = answer(self.path)
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(json.dumps(content).encode())

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()


def test_the_client_uses_no_proxy_and_follows_no_redirect(monkeypatch):
    with serving(lambda _: (200, {}, {"KSampler": {}})) as (elsewhere, strayed):
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, elsewhere)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        with serving(lambda _: (302, {"Location": elsewhere}, "")) as (address, asked):
            with pytest.raises(OSError, match="not followed"):
                Client(f"{address}/comfy/").definitions()
            assert asked == ["/comfy/object_info"] and not strayed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--max-error=0.05"], "too old for --max-error"),
        (["--ignore-learnt"], "too old for --ignore-learnt"),
        (["--max-error=5"], "--max-error is 5.0; use a number from 0 to 1"),
        (["other.json"], "other.json: The workflow has no sampler"),
    ],
)
def test_what_would_spoil_the_verdict_is_refused_before_any_render(
    tmp_path, monkeypatch, capsys, flags, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "w.json").write_text(json.dumps(GRAPH))
    (tmp_path / "other.json").write_text(json.dumps(stock_graph(n3=node("LoadLatent"))))
    definitions = {each["class_type"]: {"output": []} for each in GRAPH.values()}
    definitions |= {RUN: {}, SPEED_UP: {}, "VAEDecode": {"output": ["IMAGE"]}}
    with serving(lambda _: (200, {}, definitions)) as (address, asked):
        assert main(["measure", address, "w.json", *flags]) == 2
    assert message in capsys.readouterr().err and {*asked} <= {"/object_info"}


def queue_with(running):
    queue = {"queue_running": [[0, running]], "queue_pending": [[1, "ours"]]}
    return lambda path: (200, {}, queue if path == "/queue" else {"prompt_id": "ours"})


@pytest.mark.parametrize("running", ["ours", "someone else's"])
def test_ctrl_c_cancels_our_job_and_no_other(monkeypatch, running):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("optimized_sigmas.commands.measure.client.time.sleep", interrupt)
    with serving(queue_with(running)) as (address, asked), pytest.raises(KeyboardInterrupt):
        Client(address).run({})
    assert '/queue {"delete": ["ours"]}' in asked
    assert ('/interrupt {"prompt_id": "ours"}' in asked) == (running == "ours")


@pytest.mark.parametrize("address", ["", "ftp://127.0.0.1", "me:pw@127.0.0.1", "127.0.0.1:port"])
def test_an_address_that_cannot_be_used_is_refused_before_any_connection(address):
    with pytest.raises(ValueError, match="not an address"):
        Client(address)
