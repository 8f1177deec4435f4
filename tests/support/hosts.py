"""The least host that the core can calibrate in: a Gaussian mixture, a latent and a mask."""

import itertools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from optimized_sigmas.sigmas import Cache, NoiseSchedule, hosting
from optimized_sigmas.sigmas.speeding.function import Route

from .mixture import Mixture

SHAPE = 2, 8, 8


@dataclass(frozen=True)
class Host:
    """`runs` lists the announced and the called sigmas of each run, and `told` every message."""

    folder: Path
    schedule: NoiseSchedule = field(default_factory=lambda: NoiseSchedule.named("sd15"))
    steps: int = 5
    cfg: float = 7.0
    lora: float = 0.74
    prompt: int = 0
    batch: int = 1
    sigmas: Any = None
    latent: Any = 0.0
    mask: Any = None
    fault: Any = None
    continues: bool = False
    add_ons: tuple = ()
    run_options: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    brought: tuple = ()
    saved: list = field(default_factory=list)
    seed: int = 1
    runs: list = field(default_factory=list)
    told: list = field(default_factory=list)

    but = replace

    @property
    def mixture(self):
        return Mixture(SHAPE, self.schedule.flow, self.prompt)

    @property
    def run(self):
        table = self.schedule.table
        simple = [*table[np.arange(self.steps) * len(table) // self.steps], 0]
        strengths = {"LoRA 1 strength": self.lora} if self.lora else {}
        plans = hosting.ImagePlans(brought=self.brought, save=self.saved.append, seeds=(self.seed,))
        return hosting.Run(
            host=hosting.Host(
                cache=Cache(self.folder),
                tell=lambda text, _: self.told.append(text),
                report=lambda outcome: self.told.append(str(outcome)),
                image_plans=plans,
            ),
            identify=lambda: hosting.Identity(
                name="mixture",
                checkpoint="a",
                loras="b" * bool(self.lora),
                strengths=strengths,
                add_ons=self.add_ons,
            ),
            schedule=self.schedule,
            sigmas=torch.tensor(simple if self.sigmas is None else self.sigmas).float(),
            latent=hosting.Latent(
                shape=(self.batch, *SHAPE), mask=self.mask, continues=self.continues
            ),
            guidance=hosting.Guidance(scales={"cfg": self.cfg}),
            options=hosting.RunOptions(**self.run_options),
            **self.options,
        )

    def start(self, sigma, seed):
        if self.continues:
            return self.latent
        signal = 1 - sigma if self.schedule.flow else 1
        return self.mixture.start(self.batch, sigma, seed) + signal * self.latent

    def model(self, announced):
        mixture, called = self.mixture, []
        self.runs.append((announced.tolist(), called))

        def denoise(x, sigma):
            assert x.shape == (self.batch, *SHAPE)
            called.append(float(sigma[0]))
            denoised = mixture(x, sigma)
            if self.mask is not None:
                denoised = denoised * self.mask + self.latent * (1 - self.mask)
            return self.fault(self, denoised) if self.fault else denoised

        return denoise

    def trial(self, trial):
        trial.loop(self.model(trial.calls), self.start(float(trial.sigmas[0]), trial.seed), None)

    def decide(self):
        return hosting.decide(self.run, self.trial)

    def render(self, seed=1, decision=None):
        decision = decision or self.decide()
        x = self.start(float(self.run.sigmas[0]), seed)
        return decision.sample(self.model(decision.solver.calls), x, disable=True)

    def sped_up(self, seed=1, dtype=torch.float32, **options):
        """A render by Euler's method, with Speed Up."""
        run = self.run
        route = Route(self.model(run.sigmas))

        def euler(model, x, _=None):
            for sigma, following in itertools.pairwise(run.sigmas):
                x = torch.lerp(model(x, sigma.expand(len(x))), x, float(following / sigma))
            return x

        sampling = hosting.Sampling(
            sampler=euler,
            model=route.call,
            x=self.start(float(run.sigmas[0]), seed).to(dtype),
            intercept=route.intercept,
            dry_sampler=euler,
        )
        return hosting.sped_up(hosting.SpeedUpOptions(**options), run, sampling)

    @property
    def calls(self):
        return sum(len(called) for _, called in self.runs)

    def cost(self):
        before = self.calls
        self.render()
        return self.calls - before
