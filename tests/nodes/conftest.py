import logging

import pytest

from tools.comfy.server import ComfyServer

# Another pack's nodes, which copy the dropdown lists when they load.
COPYING_PACK = """
import comfy.samplers
LISTS = list(comfy.samplers.KSampler.SCHEDULERS), list(comfy.samplers.KSampler.SAMPLERS)

class Selector:
    RETURN_TYPES, FUNCTION = LISTS, "run"
    INPUT_TYPES = lambda: {"required": {"scheduler": (LISTS[0],), "sampler": (LISTS[1],)}}
    run = lambda self, scheduler, sampler: (scheduler, sampler)

NODE_CLASS_MAPPINGS = {"NAME": Selector}
"""
# As loop nodes do, it runs the nodes of its body again under new ids.
LOOP_PACK = """
from comfy_execution.graph_utils import GraphBuilder

class Loop:
    RETURN_TYPES, FUNCTION = ("LATENT",), "run"
    INPUT_TYPES = lambda: {
        "required": {"latent": ("LATENT", {"rawLink": True, "lazy": True}), "body": ("STRING",)},
        "hidden": {"prompt": "PROMPT"},
    }

    def run(self, latent, body, prompt):
        graph = GraphBuilder()
        copies = {name: graph.node(prompt[name]["class_type"], name) for name in body.split()}
        for name, copy in copies.items():
            copy.set_override_display_id(name)
            for key, value in prompt[name]["inputs"].items():
                is_inner = isinstance(value, list) and value[0] in copies
                copy.set_input(key, copies[value[0]].out(value[1]) if is_inner else value)
        return {"result": (copies[latent[0]].out(0),), "expand": graph.finalize()}

NODE_CLASS_MAPPINGS = {"Loop": Loop}
"""


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comfy")
    server = ComfyServer(folder / "base")
    for name in ("Before", "After"):
        (folder / name).mkdir()
        (folder / name / "pack.py").write_text(COPYING_PACK.replace("NAME", f"Copied{name}"))
    (server.packs / "loop.py").write_text(LOOP_PACK)
    # ComfyUI loads packs folder by folder, in this order.
    config = folder / "paths.yaml"
    config.write_text(
        f"before: {{custom_nodes: '{folder / 'Before'}', is_default: true}}\n"
        f"after: {{custom_nodes: '{folder / 'After'}'}}\n"
    )
    server.arguments.append(f"--extra-model-paths-config={config}")
    with server:
        yield server


@pytest.fixture
def said(caplog):
    """Gives a function that returns our last line."""
    caplog.set_level(logging.INFO)

    def last_line():
        lines = [r.getMessage() for r in caplog.records if r.name.startswith("optimized_sigmas")]
        return lines[-1].removeprefix("Optimized Sigmas: ")

    return last_line
