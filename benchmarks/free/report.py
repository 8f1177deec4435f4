"""Measures the free choice on the reported models, and writes its tables to docs/sigmas.md."""

from __future__ import annotations

import argparse
import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from optimized_sigmas.sigmas import optimize_sigmas, sample_robust, sample_unipc
from optimized_sigmas.sigmas.noise.noise_schedule import signal_level, to_lambda, to_sigma
from tools.comfy.in_process import comfy
from tools.hosts import ROOT

from ..judges.metrics import Features, score
from ..judges.scorebook import Method, Scorebook
from ..models.subject import Subject, unfitted_class
from ..models.zoo import REPORTED, Recipe
from ..peers.stock import default_pair, stock_method
from ..reports.tables import geometric_mean, ratios, table
from .published import published

PAGE = ROOT / "docs" / "sigmas.md"
SEEDS, FEWER_SEEDS = range(1000, 1045), 27
DETERMINISTIC = ("euler", "dpmpp_2m", "uni_pc", "deis", "lms", "res_multistep")
OTHERS = ("uni_pc_bh2", "ipndm", "heun", "gradient_estimation")
STOCHASTIC = ("euler_ancestral", "dpmpp_2m_sde", "er_sde")
WHOLE_LIST = "uni_pc, whole list"
LOSS = (1.005,) * 3


@cache
def _book(recipe: Recipe) -> Scorebook:
    return Scorebook(recipe, ROOT / "output" / "free", SEEDS)


def _cases(shifts: tuple[int, ...]) -> Iterator[tuple[str, Recipe, Recipe]]:
    """A label, the model as trained, and as run. The shift does not change a converged image."""
    for recipe in REPORTED:
        if recipe.prediction != "flow":
            yield recipe.name, recipe, recipe
            continue
        for shift in shifts:
            yield f"{recipe.name}, shift {shift}", recipe, replace(recipe, shift=float(shift))


def _errors(trained: Recipe, subject: Subject, name: str, method: Method, seeds: int) -> np.ndarray:
    """Paired, perceptual and Fréchet. The key holds the sigmas, so new ones are scored anew."""
    book = _book(trained)

    def work() -> list[float]:
        images = subject.render(*method, SEEDS[:seeds])
        return score(images, book.converged(subject.guidance), 0).values

    key = f"{name}, guidance {subject.guidance}, {seeds} seeds, {method[1].tolist()}"
    return np.array(book.remember(key, work))


def _with_stock(subject: Subject, sampler: str, scheduler: str, steps: int) -> Method:
    """As KSampler runs it. A custom sampling node gives `uni_pc` the whole list instead."""
    name = sampler.split(",")[0]
    dropping = sampler in comfy().samplers.KSampler.DISCARD_PENULTIMATE_SIGMA_SAMPLERS
    if scheduler == "simple":
        sigmas = comfy().samplers.simple_scheduler(subject.model_sampling, steps + dropping)
    else:
        sigmas = optimize_sigmas(subject.schedule, steps + dropping, preset=scheduler, cache=False)
    if dropping:
        sigmas = torch.cat([sigmas[:-2], sigmas[-1:]])
    function = comfy().samplers.sampler_object(name).sampler_function
    return partial(_with_seeded_noise, function) if name in STOCHASTIC else function, sigmas


def _with_seeded_noise(
    sample: Callable[..., Tensor], model: object, x: Tensor, sigmas: Tensor, **options: object
) -> Tensor:
    generator = torch.Generator().manual_seed(int(x.flatten()[0].abs() * 1e6))
    return sample(
        model,
        x,
        sigmas,
        noise_sampler=lambda *_: torch.randn(x.shape, generator=generator),
        **options,
    )


def _against_simple(
    samplers: tuple[str, ...],
    guidance: int,
    steps: tuple[int, ...],
    shifts: tuple[int, ...],
    seeds: int,
) -> dict[str, np.ndarray]:
    """For each case, ratios of shape (samplers, steps, measures)."""
    found = {}
    for label, trained, recipe in _cases(shifts):
        subject, rows = Subject(recipe, guidance), []
        for sampler, count in product(samplers, steps):
            ours, simple = (
                _errors(
                    trained, subject, sampler, _with_stock(subject, sampler, name, count), seeds
                )
                for name in ("robust", "simple")
            )
            rows.append(ours / simple)
        found[label] = np.reshape(rows, (len(samplers), len(steps), -1))
    return found


def _mean_and_worst(values: np.ndarray) -> str:
    return f"{geometric_mean(values.ravel()):.2f} ({ratios([values.max()], [1.15])})"


def _paired_table(samplers: tuple[str, ...], found: dict[str, np.ndarray]) -> str:
    everything = np.stack(list(found.values()))
    rows = [[label, *map(_mean_and_worst, cells[..., 0])] for label, cells in found.items()]
    rows.append(["all", *map(_mean_and_worst, everything[..., 0].swapaxes(0, 1))])
    rows.append(["all, perceptual", *map(_mean_and_worst, everything[..., 1].swapaxes(0, 1))])
    return table(["model", *(f"`{name}`" for name in samplers)], rows)


def any_sampler() -> str:
    found = _against_simple(DETERMINISTIC, 3, (6, 7, 8, 12), (1, 3, 8), FEWER_SEEDS)
    return _paired_table(DETERMINISTIC, found)


def any_sampler_guided() -> str:
    return _paired_table(
        DETERMINISTIC, _against_simple(DETERMINISTIC, 7, (6, 10), (3,), FEWER_SEEDS)
    )


def other_samplers() -> str:
    samplers = (*OTHERS, WHOLE_LIST)
    return _paired_table(samplers, _against_simple(samplers, 3, (6, 10), (3,), FEWER_SEEDS))


def stochastic() -> str:
    found = _against_simple(STOCHASTIC, 3, (8,), (3,), len(SEEDS))
    rows = [[label, *(ratios(row[:, 2], LOSS) for row in cells)] for label, cells in found.items()]
    return table(["model", *(f"`{name}`" for name in STOCHASTIC)], rows)


@cache
def _solver_version() -> str:
    return hashlib.sha256((ROOT / "sigmas" / "robust_solver.py").read_bytes()).hexdigest()[:8]


def _pairs(subject: Subject, steps: int, denoise: float = 1.0) -> dict[str, Method]:
    """The robust pair, and the paper's."""
    sigmas = partial(optimize_sigmas, subject.schedule, steps, denoise=denoise, cache=False)
    flow = subject.schedule.flow
    robust = partial(sample_robust, flow=flow, guidance=subject.guidance)
    return {
        f"robust {_solver_version()}": (robust, sigmas(preset="robust")),
        "paper": (partial(sample_unipc, flow=flow), sigmas()),
    }


def _pair_ratios(trained: Recipe, subject: Subject, steps: int) -> np.ndarray:
    """Over the default, then over the paper's pair: (2, measures)."""
    default = default_pair(subject)
    methods = _pairs(subject, steps) | {default: stock_method(subject, default, steps)}
    ours, paper, stock = (_errors(trained, subject, *each, FEWER_SEEDS) for each in methods.items())
    return np.array([ours / stock, ours / paper])


def high_guidance() -> str:
    rows = []
    for (label, trained, recipe), steps in product(_cases((1, 3, 8)), (5, 6)):
        found = (_pair_ratios(trained, Subject(recipe, scale), steps) for scale in (1, 3, 7, 12))
        rows.append([label, steps, *(ratios(each[0, :2], LOSS) for each in found)])
    return table(["model", "steps", "guidance 1", "3", "7", "12"], rows)


def pair() -> str:
    rows = []
    for steps in (4, 5, 6, 8, 12, 20):
        cells = product(REPORTED, (1, 3, 7))
        found = np.array([_pair_ratios(each, Subject(each, scale), steps) for each, scale in cells])
        means = (ratios(row, LOSS) for row in geometric_mean(found))
        rows.append([steps, *means, ratios(found[:, 1].max(axis=0), LOSS)])
    return table(["steps", "÷ default", "÷ the paper's pair", "its worst cell"], rows)


@torch.inference_mode()
def _img2img(subject: Subject, denoise: float, steps: int = 6) -> list[list[float]]:
    """Over `euler` on `simple`, and over the paper's pair, from the same noised images."""
    seeds, flow = SEEDS[:FEWER_SEEDS], subject.schedule.flow
    model = subject.denoiser([unfitted_class(seed) for seed in seeds])
    sampler, sigmas = stock_method(subject, "dpmpp_2m/beta", 12)
    source = sampler(model, subject.start([seed + 500 for seed in seeds]), sigmas, disable=True)
    euler, simple = stock_method(subject, "euler/simple", int(steps / denoise))
    first = float(simple[-steps - 1])
    x = float(signal_level(first, flow)) * source + first * subject.noise(seeds)
    fine = to_sigma(np.linspace(float(to_lambda(first, flow)), 5.5, 60), flow)
    methods = [
        (sampler, torch.tensor([*fine, 0], dtype=torch.float32)),
        *_pairs(subject, steps, denoise).values(),
        (euler, simple[-steps - 1 :]),
    ]
    converged, *images = (
        subject.decode(run(model, x, each, disable=True)) for run, each in methods
    )
    ours, paper, stock = (score(each, Features.of(converged), 0) for each in images)
    return [ours.over(stock).tolist(), ours.over(paper).tolist()]


def img2img() -> str:
    rows = []
    for denoise in (0.3, 0.6):
        found = [_img2img(Subject(recipe, 3), denoise) for recipe in REPORTED]
        rows.append([denoise, *(ratios(row, LOSS) for row in geometric_mean(np.array(found)))])
    return table(["denoise", "÷ `euler` on `simple`", "÷ the paper's pair"], rows)


def main() -> None:
    every = (
        any_sampler,
        high_guidance,
        pair,
        published,
        stochastic,
        img2img,
        other_samplers,
        any_sampler_guided,
    )
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    torch.set_num_threads(1)
    for name in parser.parse_args().only:
        content = parts[name]()
        print(f"\n## {name}\n\n{content}", flush=True)
        before, _, after = re.split(
            f"(<!-- {name} -->\n.*?<!-- end -->)", PAGE.read_text("utf-8"), flags=re.DOTALL
        )
        PAGE.write_text(f"{before}<!-- {name} -->\n{content}\n<!-- end -->{after}", "utf-8")


if __name__ == "__main__":
    main()
