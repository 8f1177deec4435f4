"""The stock samplers and schedules, run from ComfyUI's own code."""

from __future__ import annotations

from importlib import import_module

import torch
from torch import Tensor

from optimized_sigmas.sigmas.checks import check_choice
from tools.comfy.in_process import comfy

from ..models.subject import Sampler, Subject

SAMPLERS = ("euler", "dpmpp_2m", "uni_pc", "uni_pc_bh2", "ipndm", "deis", "res_multistep")
DROPDOWN = (
    "normal",
    "simple",
    "sgm_uniform",
    "karras",
    "exponential",
    "ddim_uniform",
    "beta",
    "linear_quadratic",
    "kl_optimal",
)
# Module, node and first input. These take no MODEL, so each is offered to its own family.
_OPTIMAL_STEPS = "nodes_optimalsteps", "OptimalStepsScheduler"
_ALIGN_YOUR_STEPS = "nodes_align_your_steps", "AlignYourStepsScheduler"
DIFFUSION_TABLES = {
    "ays_sd1": (*_ALIGN_YOUR_STEPS, "SD1"),
    "ays_sdxl": (*_ALIGN_YOUR_STEPS, "SDXL"),
    "gits": ("nodes_gits", "GITSScheduler", 1.2),
}
FLOW_TABLES = {
    f"optimal_{name.lower()}": (*_OPTIMAL_STEPS, name) for name in ("FLUX", "Wan", "Chroma")
}


def default_pair(subject: Subject) -> str:
    return "euler/simple" if subject.schedule.flow else "euler/normal"


def stock_pairs(subject: Subject) -> list[str]:
    tables = FLOW_TABLES if subject.schedule.flow else DIFFUSION_TABLES
    return [f"{sampler}/{name}" for name in (*DROPDOWN, *tables) for sampler in SAMPLERS]


def table_sigmas(name: str, steps: int) -> Tensor:
    comfy()
    module, node, choice = (DIFFUSION_TABLES | FLOW_TABLES)[name]
    return getattr(import_module(f"comfy_extras.{module}"), node).execute(choice, steps, 1.0)[0]


def stock_method(
    subject: Subject, pair: str, steps: int, denoise: float = 1.0
) -> tuple[Sampler, Tensor]:
    """`pair` is "sampler/scheduler". Dropdown sigmas are those that KSampler would run."""
    sampler, _, scheduler = pair.partition("/")
    samplers = comfy().samplers
    check_choice("sampler", sampler, samplers.SAMPLER_NAMES)
    check_choice("scheduler", scheduler, [*DROPDOWN, *DIFFUSION_TABLES, *FLOW_TABLES])
    if scheduler in DROPDOWN:
        cpu = torch.device("cpu")
        sigmas = samplers.KSampler(subject.patcher, steps, cpu, sampler, scheduler, denoise).sigmas
    else:
        sigmas = table_sigmas(scheduler, steps)
    return samplers.sampler_object(sampler).sampler_function, sigmas
