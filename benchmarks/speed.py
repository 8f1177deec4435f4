"""Processor time and memory. Writes its figures to docs/benchmarks.md."""

from __future__ import annotations

import argparse
import re
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from scipy.optimize import LinearConstraint, minimize

from optimized_sigmas.sigmas import NoiseSchedule, optimize_sigmas, sample_unipc
from optimized_sigmas.sigmas.noise.spacing import start_lambdas
from optimized_sigmas.sigmas.steps.objective import Objective
from optimized_sigmas.sigmas.steps.options import Options
from tools.comfy.in_process import comfy
from tools.comfy.server import ComfyServer
from tools.hosts import ROOT

from .reports.overheads import calibration, look_up
from .reports.speed_up_overheads import speed_up_memory, speed_up_time
from .reports.tables import publish, sized
from .reports.timing import LatentCount, medians

SD15 = NoiseSchedule.named("sd15")
SDXL_LATENT = (4, 128, 128)
VIDEO_LATENT = (16, 21, 60, 104)


def _against_trust_constr(steps: int) -> str:
    objective, ends = Objective(steps, Options()), -np.log([SD15.sigma_max, SD15.sigma_min])
    start = start_lambdas(SD15, steps, "uniform_t", tuple(ends))
    gaps = np.diff(np.eye(steps + 1), axis=0)
    constraint = LinearConstraint(gaps[:, 1:-1], Options().min_step - gaps[:, [0, -1]] @ ends)
    values = {}

    def theirs() -> None:
        values["theirs"] = minimize(
            lambda inner: objective.value(np.concatenate([ends[:1], inner, ends[1:]])),
            start[1:-1],
            method="trust-constr",
            constraints=constraint,
        ).fun

    def ours() -> None:
        sigmas = optimize_sigmas(SD15, steps, cache=False)[:-1].double().numpy()
        values["ours"] = objective.value(np.append(-np.log(sigmas), ends[1]))

    slow, fast = medians(theirs, ours, runs=7)
    return (
        f"{fast * 1e3:.0f} ms, against the paper's trust-constr's {slow:.1f} s, "
        f"and reaches an objective of {values['ours']:.2f} against {values['theirs']:.2f}"
    )


def optimiser() -> str:
    (many,) = medians(partial(optimize_sigmas, SD15, 10_000, cache=False), runs=9)
    return (
        f"**Optimising** 15 steps takes {_against_trust_constr(15)}. "
        f"10,000 steps take {many * 1e3:.0f} ms."
    )


def _step_costs(shape: tuple[int, ...], steps: int, runs: int) -> tuple[float, float, int]:
    """Returns the milliseconds of our step and of `uni_pc`'s, and the latents that we hold."""
    x, sigmas = torch.randn(1, *shape), optimize_sigmas(SD15, steps, cache=False)
    answers = [torch.randn_like(x) for _ in range(4)]
    stock = comfy().samplers.sampler_object("uni_pc").sampler_function

    def run(sampler: Any, model: Any = None) -> None:
        calls = iter(answers * steps)  # a model that takes no time
        sampler(model or (lambda *_: next(calls)), x, sigmas.clone(), extra_args={}, disable=True)

    with torch.inference_mode():
        ours, theirs = medians(partial(run, sample_unipc), partial(run, stock), runs=runs)
    with LatentCount(x) as count:
        run(sample_unipc, lambda latent, _: latent.clone())
    return ours / steps * 1e3, theirs / steps * 1e3, count.peak


def sampler() -> str:
    small, large = _step_costs(SDXL_LATENT, 10, 101), _step_costs(VIDEO_LATENT, 10, 9)
    return (
        f"**`optimized_unipc`** takes {small[0]:.2f} ms a step at {sized(SDXL_LATENT)} and "
        f"{large[0]:.1f} ms at {sized(VIDEO_LATENT)}, against `uni_pc`'s {small[1]:.1f} and "
        f"{large[1]:.0f}. It holds {large[2]} latents."
    )


_TIMED_PACK = """import importlib.util, sys, time
began = time.process_time()
spec = importlib.util.spec_from_file_location("timed_pack", {path!r})
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])
NODE_CLASS_MAPPINGS = sys.modules[spec.name].NODE_CLASS_MAPPINGS
print("pack seconds", time.process_time() - began, flush=True)
"""


def start_up() -> str:
    """The pack's import is timed inside the server: two starts differ by more than it takes."""
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            server = ComfyServer(Path(folder), pack=None)
            (server.packs / "benchmark_models.py").unlink()
            (server.packs / "timed.py").write_text(
                _TIMED_PACK.format(path=str(ROOT / "__init__.py"))
            )
            with server:
                whole = sum(psutil.Process(server.process.pid).cpu_times()[:2])
                runs.append((float(re.findall(r"pack seconds (\S+)", server.log)[0]), whole))
    pack, whole = np.median(runs, axis=0)
    return f"**Loading the pack** adds {pack * 1e3:.0f} ms to ComfyUI's {whole - pack:.1f} s."


def main() -> None:
    tables = speed_up_time, speed_up_memory, optimiser, sampler, calibration, look_up, start_up
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, help="print these, and write nothing")
    only = parser.parse_args().only
    torch.set_num_threads(1)
    publish({name: parts[name]() for name in only or parts}, to_docs=not only)


if __name__ == "__main__":
    main()
