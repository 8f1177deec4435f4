"""ComfyUI graphs in the API's format, around the benchmark's small models."""

import json
import uuid

import numpy as np

from tools.comfy.server import node

MODEL, POSITIVE, NEGATIVE, LATENT, VAE = (["model", slot] for slot in range(5))
PROMPTED = {"model": MODEL, "positive": POSITIVE, "negative": NEGATIVE, "cfg": 3.0}


def graph(name="tuning-eps", label=1, model_options=None, **nodes):
    """The model, these nodes, and a picture of the one called `sample`."""
    return {
        "model": node(
            "BenchmarkModel", **{"name": name, "label": label, "batch": 1} | (model_options or {})
        ),
        "decode": node("VAEDecode", samples=["sample", 0], vae=VAE),
        # A new name, so that ComfyUI reports the picture even when all else is cached.
        "image": node("SaveImage", images=["decode", 0], filename_prefix=uuid.uuid4().hex),
        **nodes,
    }


def ksampler(sampler="optimized_unipc", scheduler="optimized", **changes):
    settings = {"seed": 7, "steps": 5, "denoise": 1.0, "latent_image": LATENT}
    return node(
        "KSampler", sampler_name=sampler, scheduler=scheduler, **PROMPTED | settings | changes
    )


def sampler_custom(sampler=("sampler", 0), sigmas=("sigmas", 0), **changes):
    settings = {"add_noise": True, "noise_seed": 7, "latent_image": LATENT}
    return node("SamplerCustom", sampler=sampler, sigmas=sigmas, **PROMPTED | settings | changes)


def both_nodes(name="tuning-eps", **nodes):
    usual = {
        "sigmas": node("OptimizedSigmas", model=MODEL, steps=5, denoise=1.0, preset="paper"),
        "sampler": node("OptimizedSampler", solver="unipc_sharp", order=2),
        "sample": sampler_custom(),
    }
    return graph(name, **usual | nodes)


def calibrating(name="tuning-eps", label=1, model_options=None, cfg=3.0, model=MODEL, **inputs):
    settings = {"guider": ["guider", 0], "latent": LATENT, "steps": 4, "effort": "quick"}
    return graph(
        name,
        label,
        model_options,
        guider=node("CFGGuider", **PROMPTED | {"cfg": cfg, "model": model}),
        calibrate=node("OptimizedSigmasCalibrate", **settings | inputs),
        report=shown("calibrate", 2),
        text=shown("calibrate", 3),
        sample=sampler_custom(("calibrate", 0), ("calibrate", 1), cfg=cfg, model=model),
    )


def shown(source, slot=0):
    return node("PreviewAny", source=[source, slot])


class Result:
    """One run of a graph: its outputs, its pixels, its model calls and what it logged."""

    def __init__(self, server, workflow):
        calls, logged = server.folder / "calls.jsonl", len(server.log)
        calls.write_text("")
        job = server.queue(workflow)
        self.outputs, self.report = server.finish(job), server.report(job)
        self.calls = [json.loads(line) for line in calls.read_text().splitlines()]
        self.log = server.log[logged:]
        if "image" in self.outputs:
            self.pixels = np.array(server.images(self.outputs["image"]), dtype=float)

    def text(self, name):
        return self.outputs[name]["text"][0]

    def distance(self, other):
        """In levels of 255."""
        return np.sqrt(np.mean((self.pixels - other.pixels) ** 2))


def cache_files(server):
    return {
        path: path.stat().st_mtime_ns for path in server.folder.glob("user/*optimized_sigmas/*")
    }
