"""The ways to sample that are compared, and how a step count is shared among samplers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from ...sigmas.hosting import LEARN, OFF, SPEEDS
from ...sigmas.hosting.comparison import adds_noise
from .renders import Stage

Kind = Literal[
    "reference", "yours", "speed_up", "calibrated", "optimized", "paper", "stock", "cache"
]

SPEED_UP = "OptimizedSigmasSpeedUp"
CACHES = ("EasyCache", "LazyCache")
# The nodes' default, and one that skips far more.
THRESHOLDS = (0.2, 0.6)
# ComfyUI's default, and pairs that do well on the benchmark models.
STOCK_PAIRS = ("euler/simple", "dpmpp_2m/karras", "uni_pc/exponential", "ipndm/karras")
FLOW_PAIRS = ("euler/simple", "dpmpp_2m/simple", "ipndm/beta", "res_multistep/beta")


@dataclass(frozen=True)
class Method:
    """An empty sampler or scheduler leaves the workflow's own."""

    kind: Kind
    sampler: str = ""
    scheduler: str = ""
    steps: int = 0
    cache: str = ""
    threshold: float = 0
    speed: str = ""
    max_error: float = 0

    @property
    def name(self) -> str:
        if self.kind == "yours":
            return "your settings"
        if self.kind == "speed_up":
            return f"Speed Up, {self.speed or f'max_error {self.max_error:g}'}"
        if self.kind == "cache":
            return f"{self.cache} {self.threshold:g}" + f" on {self.sampler}" * bool(self.sampler)
        pair = f"{self.sampler} / {self.scheduler}"
        heads = {"reference": "long run", "paper": "the paper's pair", "stock": pair}
        head = heads.get(self.kind, self.sampler)
        return f"{head}, {self.steps} step{'s' * (self.steps != 1)}"


YOURS = Method("yours")


def methods_for(
    stages: Sequence[Stage],
    steps: Sequence[int],
    reference_steps: int,
    pairs: Sequence[str],
    nodes: Collection[str],
    max_error: float = 0,
) -> list[Method]:
    """`stages` are those of the workflow's own run, and `nodes` those that ComfyUI has."""
    methods = [YOURS, Method("reference", "optimized_unipc", "reference", reference_steps)]
    if SPEED_UP in nodes:
        methods += [Method("speed_up", max_error=max_error)] if max_error else []
        methods += [Method("speed_up", speed=each) for each in SPEEDS if each not in (OFF, LEARN)]
    usual = FLOW_PAIRS if stages[0].flow else STOCK_PAIRS
    for count in steps:
        methods.append(Method("calibrated", "calibrated", "simple", count))
        methods.append(Method("optimized", "optimized_robust", "optimized_robust", count))
        methods.append(Method("paper", "optimized_unipc", "optimized", count))
        for pair in dict.fromkeys([*usual, *pairs]):
            sampler, _, scheduler = pair.partition("/")
            methods.append(Method("stock", sampler, scheduler, count))
    # A cache is judged against the long run, so it needs a sampler that heads there.
    own = not any(adds_noise(stage.sampler) or "calib" in stage.sampler for stage in stages)
    sampler = "" if own else "euler"
    return methods + [
        Method("cache", sampler, cache=cache, threshold=threshold)
        for cache in CACHES
        if cache in nodes
        for threshold in THRESHOLDS
    ]


def shared_steps(stages: Mapping[str, Stage], steps: int) -> dict[str, int]:
    """Each run to 0 gets `steps`. The parts of a split run share them as they share their own."""
    shares: dict[str, int] = {}
    parts: dict[str, int] = {}
    for place, (node_id, stage) in enumerate(stages.items(), 1):
        parts[node_id] = stage.steps
        if stage.finishes or place == len(stages):
            left, own_left = steps, sum(parts.values())
            for later, (part, own) in zip(reversed(range(len(parts))), parts.items(), strict=True):
                shares[part] = max(1, min(round(left * own / max(own_left, 1)), left - later))
                left, own_left = left - shares[part], own_left - own
            parts = {}
    return shares
