"""What users change after a fit: LoRAs, which are made here, patches, cfg and the size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.nn import functional

from optimized_sigmas.sigmas import hosting
from optimized_sigmas.sigmas.store.nearness import NEAR_GUIDANCE

from ..judges.scorebook import SCORES
from ..models.hosted import load_model
from ..models.networks import CLASSES
from ..models.subject import Subject
from ..models.zoo import Recipe, load_unet
from .rig import Rig

Weights = dict[str, Tensor]
_PATHS, _PATH_STEPS, _BATCH = 64, 12, 12
_STYLE_UPDATES, _DISTILLING_UPDATES = 40, 200
_DISTILLED_STEPS, _DISTILLED_CFG = 4, 4.0
_RANDOM_SHARE, _RANDOM_RANK = 0.15, 8


def _paths(subject: Subject) -> tuple[Tensor, Tensor, Tensor]:
    """The states of the model's own runs by step, their sigmas, and the prompt of each run."""
    model = subject.denoiser([seed % CLASSES for seed in range(_PATHS)])
    solver, states = hosting.free_solver(Rig(subject=subject, steps=_PATH_STEPS).run()), []

    def noting(x: Tensor, sigma: Tensor) -> Tensor:
        states.append(x)
        return model(x, sigma)

    end = solver.run(noting, subject.start(range(_PATHS)), disable=True)
    return torch.stack([*states, end]), solver.calls.view(-1, 1, 1, 1), model.context


def _trained(recipe: Recipe, updates: int, batch: Callable[..., tuple[Tensor, ...]]) -> Weights:
    """For steps and runs, `batch` gives the states, sigmas, prompts and wanted predictions."""
    network = load_unet(recipe).requires_grad_(True)
    model = load_model(recipe, network).model
    optimizer = torch.optim.Adam(network.parameters(), 5e-4, fused=True)
    rate = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.1, updates)
    for _ in range(updates):
        steps, runs = (torch.randint(count, (_BATCH,)) for count in (_PATH_STEPS, _PATHS))
        x, sigma, context, target = batch(steps, runs)
        miss = model.apply_model(x, sigma.flatten(), c_crossattn=context) - target
        optimizer.zero_grad()
        (miss / sigma.clamp(0.3, 1)).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        rate.step()
    return network.state_dict()


def _signal(recipe: Recipe, sigma: Tensor) -> Tensor:
    return 1 - sigma * (recipe.prediction == "flow")


def _style(recipe: Recipe) -> Weights:
    """A fine-tune on the model's own images, upside down."""
    states, sigmas, contexts = _paths(Subject(recipe, 1.0))

    def batch(steps: Tensor, runs: Tensor) -> tuple[Tensor, ...]:
        image, sigma = states[-1, runs].flip(2), sigmas[steps]
        x = _signal(recipe, sigma) * image + sigma * torch.randn_like(image)
        return x, sigma, contexts[runs], image

    return _trained(recipe, _STYLE_UPDATES, batch)


def _distilled(recipe: Recipe) -> Weights:
    """A few Euler steps follow the guided model, so guidance is built in, as in LCM."""
    states, sigmas, contexts = _paths(Subject(recipe, _DISTILLED_CFG))

    def batch(steps: Tensor, runs: Tensor) -> tuple[Tensor, ...]:
        later = (steps + _PATH_STEPS // _DISTILLED_STEPS).clamp(max=_PATH_STEPS)
        x, sigma, kept = states[steps, runs], sigmas[steps], sigmas[later] / sigmas[steps]
        share = _signal(recipe, sigmas[later]) - kept * _signal(recipe, sigma)
        return x, sigma, contexts[runs], (states[later, runs] - kept * x) / share

    return _trained(recipe, _DISTILLING_UPDATES, batch)


def _random(recipe: Recipe) -> Weights:
    weights = load_unet(recipe).state_dict()
    for name, weight in weights.items():
        if weight.ndim > 1:
            up = torch.randn(len(weight), _RANDOM_RANK)
            change = (up @ torch.randn(_RANDOM_RANK, weight[0].numel())).view(weight.shape)
            weights[name] = weight + _RANDOM_SHARE * weight.norm() / change.norm() * change
    return weights


@cache
def _patcher(recipe: Recipe, make: Callable[[Recipe], Weights]) -> Any:
    path = SCORES / "loras" / f"{recipe.name}{make.__name__}.safetensors"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.manual_seed(0)
        save_file({name: each.contiguous() for name, each in make(recipe).items()}, path)
    network = load_unet(recipe)
    network.load_state_dict(load_file(path))
    return load_model(recipe, network)


def _sharpened(guided: Tensor, _: Tensor) -> Tensor:
    blurred = functional.avg_pool2d(guided, 3, 1, 1, count_include_pad=False)
    return guided + 0.05 * (guided - blurred)


def _rescaled(guided: Tensor, positive: Tensor) -> Tensor:
    before, after = (each.std(dim=(1, 2, 3), keepdim=True) for each in (guided, positive))
    return guided.lerp(guided * after / before, 0.7)


def _lora(make: Callable[[Recipe], Weights]) -> Callable[[Rig], Rig]:
    return lambda rig: rig.but(patcher=_patcher(rig.subject.recipe, make))


def _cfg(ratio: float) -> Callable[[Rig], Rig]:
    return lambda rig: rig.but(subject=replace(rig.subject, guidance=rig.subject.guidance * ratio))


def _size(side: float) -> Callable[[Rig], Rig]:
    return lambda rig: rig.but(subject=replace(rig.subject, size=side))


DISTILLING = "a step-distilling LoRA"
CHANGES: dict[str, Callable[[Rig], Rig]] = {
    "other prompts": lambda rig: rig,
    "a style LoRA": _lora(_style),
    "a random LoRA": _lora(_random),
    "sharpening": lambda rig: rig.but(patch=_sharpened),
    "rescaled cfg": lambda rig: rig.but(patch=_rescaled),
    "more cfg": _cfg(NEAR_GUIDANCE),
    "less cfg": _cfg(1 / NEAR_GUIDANCE),
    "a larger size": _size(1.5),
    DISTILLING: _lora(_distilled),
}


def changes_for(subject: Subject) -> list[str]:
    """Cfg 1 stands alone."""
    return [name for name in CHANGES if subject.guidance != 1 or "cfg" not in name]
