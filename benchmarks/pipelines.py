"""Writes the tables of docs/diffusers.md: Speed Up in real pipelines, and its own time."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import diffusers
import numpy as np
import torch
from diffusers.hooks._helpers import TransformerBlockMetadata, TransformerBlockRegistry
from diffusers.models.cache_utils import CacheMixin
from torch import Tensor

from optimized_sigmas.pipelines import speed_up
from optimized_sigmas.sigmas.hosting import relative_distance
from tools import checkpoint
from tools.hosts import ROOT

from .models.transformer import Block
from .models.zoo import SCENES, load_unet
from .reports.tables import marked, publish, table
from .reports.timing import medians, seconds

STEPS, SEEDS, GUIDANCE = 20, range(1000, 1009), 3.5
# The mean of the real calls, and of the distance from the ordinary latent.
Point = tuple[float, float]


class AsWan(diffusers.ModelMixin, diffusers.ConfigMixin, CacheMixin):
    """Our trained transformer, with the signature that WanPipeline calls."""

    config_name = "config.json"

    def __init__(self) -> None:
        super().__init__()
        self.register_to_config(in_channels=SCENES.shape[0], patch_size=(1, 2, 2))
        network: Any = load_unet(SCENES)
        self.network, self.blocks = network, network.blocks  # FirstBlock looks for `blocks`
        self.passes = 0
        network.blocks[-1].narrow.register_forward_hook(self._count)

    def forward(
        self, hidden_states: Tensor, timestep: Tensor, encoder_hidden_states: Tensor, **_: object
    ) -> tuple[Tensor]:
        return (self.network(hidden_states[:, :, 0], timestep, encoder_hidden_states)[:, :, None],)

    def _count(self, *_: object) -> None:
        self.passes += 1


class Idle(diffusers.ModelMixin, diffusers.ConfigMixin, CacheMixin):
    """Takes the place of Flux's network, and next to no time."""

    config_name = "config.json"

    def __init__(self) -> None:
        super().__init__()
        self.register_to_config(in_channels=64, guidance_embeds=False)
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, hidden_states: Tensor, **_: object) -> tuple[Tensor]:
        return (self.gain * hidden_states.sin(),)


def _built(kind: Any, **components: object) -> Any:
    pipe = kind(**dict.fromkeys(kind._get_signature_keys(kind)[0]) | components)
    pipe.set_progress_bar_config(disable=True)
    return pipe


def _off(latents: Tensor, ordinary: Tensor) -> float:
    pairs = zip(latents, ordinary, strict=True)
    return float(np.mean([relative_distance([one], [other]) for one, other in pairs]))


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _row(name: str, calls: int, ours: float, plain: float, caches: list[float]) -> list[object]:
    cells = [_percent(each) for each in caches] or ["no UNets"] * 2
    shown = marked(_percent(ours), ours > min(plain, *caches, np.inf))
    return [name, calls, shown, _percent(plain), *cells]


def real_checkpoint() -> list[object]:
    pipe = diffusers.DDIMPipeline.from_pretrained(checkpoint.REPOSITORY)
    pipe.scheduler = diffusers.DDIMScheduler.from_config(pipe.scheduler.config, clip_sample=False)
    pipe.set_progress_bar_config(disable=True)

    def images(steps: int) -> Tensor:
        generators = [torch.Generator().manual_seed(seed) for seed in SEEDS]
        made = pipe(len(SEEDS), generators, num_inference_steps=steps, output_type="np")
        return 2 * torch.from_numpy(made.images) - 1

    ordinary, plain, fast = images(STEPS), images(10), speed_up(pipe, calls=10)
    ours = _off(images(STEPS), ordinary)
    print(f"real checkpoint: {fast.outcome}", flush=True)
    return _row("real checkpoint, DDIM", 10, ours, _off(plain, ordinary), [])


def _first_block() -> Iterator[object]:
    # Our blocks call their input x, and diffusers' own call it hidden_states.
    places = {"hidden_states": 0}
    metadata = TransformerBlockMetadata(0, None, _cached_parameter_indices=places)
    TransformerBlockRegistry.register(Block, metadata)
    for threshold in (0.1, 0.14, 0.17, 0.2, 0.25, 0.3, 0.4):
        yield diffusers.FirstBlockCacheConfig(threshold)


def _taylorseer() -> Iterator[object]:
    for interval, warm_up, order in product((2, 3, 4), (1, 2, 3), (1, 2)):
        yield diffusers.TaylorSeerCacheConfig(
            *(interval, warm_up, None, order, torch.float32),
            cache_identifiers=[r"network\.blocks\.\d+"],
        )


def _best(points: list[Point], calls: int) -> float:
    """In the cache's favour: its best settings at any cost up to `calls`, joined by lines."""
    costs, errors = np.array(sorted(points)).T
    return float(np.exp(np.interp(calls, costs, np.log(np.minimum.accumulate(errors) + 1e-12))))


def transformer(name: str, scheduler: object) -> Iterator[list[object]]:
    pipe = _built(diffusers.WanPipeline, transformer=AsWan(), scheduler=scheduler)
    side = 8 * SCENES.shape[-1]

    def latents(steps: int = STEPS) -> Tensor:
        """Each seed runs alone, since FirstBlock decides for a whole batch."""
        pipe.transformer.passes, made = 0, []
        for seed in SEEDS:
            prompt = SCENES.context(torch.tensor([1 + seed % 9]))
            made += pipe(
                prompt_embeds=prompt,
                negative_prompt_embeds=torch.zeros_like(prompt),
                height=side,
                width=side,
                num_frames=1,
                output_type="latent",
                num_inference_steps=steps,
                guidance_scale=GUIDANCE,
                generator=torch.Generator().manual_seed(seed),
            ).frames
        return torch.stack(made)

    def point() -> Point:
        error = _off(latents(), ordinary)
        return pipe.transformer.passes / 2 / len(SEEDS), error

    def under(cache: object) -> Point:
        pipe.transformer = AsWan()
        pipe.transformer.enable_cache(cache)
        return point()

    ordinary = latents()
    curves = [[under(cache) for cache in caches()] for caches in (_first_block, _taylorseer)]
    print(f"{name}, (calls, error) of FirstBlock and TaylorSeer:", flush=True)
    print(*(np.round(sorted(curve), 3).tolist() for curve in curves), sep="\n")
    pipe.transformer = AsWan()
    for calls in (10, 7):
        plain, fast = _off(latents(calls), ordinary), speed_up(pipe, calls=calls)
        cost, ours = point()
        fast.remove()
        assert cost == calls
        yield _row(name, calls, ours, plain, [_best(curve, calls) for curve in curves])


def quality() -> str:
    flow = {"prediction_type": "flow_prediction", "use_flow_sigmas": True}
    schedulers = {
        "transformer, Euler": diffusers.FlowMatchEulerDiscreteScheduler(shift=SCENES.shift),
        "transformer, UniPC": diffusers.UniPCMultistepScheduler(**flow, flow_shift=SCENES.shift),
    }
    rows = [row for item in schedulers.items() for row in transformer(*item)]
    header = "model", "calls", "Speed Up", "as many steps", "FirstBlock", "TaylorSeer"
    return table(header, [real_checkpoint(), *rows])


def own_time(steps: int = 28) -> str:
    def renderer(is_sped_up: bool) -> Callable[[], object]:
        scheduler = diffusers.FlowMatchEulerDiscreteScheduler(use_dynamic_shifting=True)
        pipe = _built(diffusers.FluxPipeline, transformer=Idle(), scheduler=scheduler)
        if is_sped_up:
            speed_up(pipe)
        words = {"prompt_embeds": torch.ones(1, 512, 4096), "pooled_prompt_embeds": torch.ones(1)}
        return lambda: pipe(**words, num_inference_steps=steps, output_type="latent")

    ordinary, ours = renderer(False), renderer(True)
    first = seconds(ours)
    usual, later = medians(ordinary, ours, runs=5)
    first, later = (1000 * (each - usual) / steps for each in (first, later))
    return (
        f"At Flux's latent of 1,024 pixels and {steps} steps, Speed Up itself takes {later:.0f} ms "
        f"a call on one processor core, and {first:.0f} ms in the first render of a setting."
    )


def main() -> None:
    parts = {part.__name__: part for part in (own_time, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    torch.set_num_threads(1)
    diffusers.logging.set_verbosity_error()
    for name in parser.parse_args().only:
        publish({name: parts[name]()}, to_docs=True, path=ROOT / "docs" / "diffusers.md")


if __name__ == "__main__":
    main()
