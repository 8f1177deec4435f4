"""The user's call of a guider, and the trial runs that are made like it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import comfy.sample
import comfy.samplers
import torch
from torch import Tensor

from ...sigmas.hosting import Decision, Run, Trial, calibrate_run
from .. import host
from .negative_pass import SplitGuider

Conds = dict[str, list[dict[str, Any]]]


class PassCounter(torch.nn.Module):
    """Is watched for step caches in place of a compiled network, which hooks would recompile."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = torch.empty(0)

    def forward(self, executor: Any, *args: Any, **kwargs: Any) -> Any:
        return executor(*args, **kwargs)


@dataclass
class Render:
    """`sample` is called as `CFGGuider.sample` is. `more_prompts` are other `original_conds`."""

    sample: Callable[..., Any]
    guider: Any
    noise: Any
    latent: Any
    mask: Any
    more_prompts: Sequence[Conds] = ()
    _attributes: dict[str, Any] = field(init=False)

    def __post_init__(self) -> None:
        self._attributes = dict(vars(self.guider))

    @property
    def options(self) -> dict[str, Any]:
        """The guider's own. During a run it holds a copy, with the run's state added."""
        return self._attributes["model_options"]

    @cached_property
    def adds_noise(self) -> bool:
        return any(bool(part.any()) for part in parts_of(self.noise))

    @property
    def guiders(self) -> list[Any]:
        """One for each prompt."""
        others = [copy.copy(self.guider) for _ in self.more_prompts]
        for other, conds in zip(others, self.more_prompts, strict=True):
            other.original_conds = conds
        return [self.guider, *others]

    def calibrate(self, run: Run, again: bool = False) -> Decision:
        """Afterwards the guider and the random generators are as the render would find them."""
        try:
            with _random_state_kept(self.guider.model_patcher.load_device):
                return calibrate_run(run, lambda trial: self._run_trial(run, trial), again=again)
        except BaseException:
            # The frontend keeps the last status, and ignores an empty one.
            host.show("Stopped. The runs that finished are kept for next time.")
            raise
        finally:
            self._rewind()

    def _rewind(self) -> None:
        """A guider may count its steps, and reset that only before it calls the usual `sample`."""
        vars(self.guider).clear()
        vars(self.guider).update(self._attributes)

    def _run_trial(self, run: Run, trial: Trial) -> None:
        def sampler(model: Any, x: Tensor, _: Tensor, extra_args: Any, **__: Any) -> Tensor:
            options = announce(model, extra_args, trial.calls.to(x.device))
            if isinstance(run.network, PassCounter):
                wrappers = options.setdefault("wrappers", {})
                wrappers.setdefault("apply_model", {})["optimized_sigmas"] = [run.network]
            return trial.loop(SplitGuider(model), x, extra_args)

        self._rewind()
        self.sample(
            self.guiders[trial.prompt],
            comfy.sample.prepare_noise(self.latent, trial.seed) if self.adds_noise else self.noise,
            self.latent,
            comfy.samplers.KSAMPLER(sampler),
            trial.sigmas.clone(),
            denoise_mask=self.mask,
            callback=None,
            disable_pbar=True,
            seed=trial.seed,
        )


def parts_of(latent: Any) -> list[Tensor]:
    return list(latent.unbind()) if latent.is_nested else [latent]


def announce(model: Any, extra_args: dict[str, Any], calls: Tensor) -> dict[str, Any]:
    """Patches look up the current step in these lists, so they must hold the calls that we make."""
    options = extra_args.setdefault("model_options", {}).setdefault("transformer_options", {})
    model.sigmas = options["sample_sigmas"] = calls
    return options


@contextmanager
def _random_state_kept(device: Any) -> Iterator[None]:
    """Making a trial's noise seeds torch's own generators, and some patches draw from those."""
    backend: Any = getattr(torch, getattr(device, "type", "cpu"), None)
    on_device = backend.get_rng_state(device) if hasattr(backend, "get_rng_state") else None
    on_cpu = torch.get_rng_state()
    try:
        yield
    finally:
        torch.set_rng_state(on_cpu)
        if on_device is not None:
            backend.set_rng_state(on_device, device)
