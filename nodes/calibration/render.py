"""The user's call of a guider, and the trial runs that are made like it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import comfy.sample
import comfy.samplers
from torch import Tensor

from ...sigmas.hosting import Decision, RandomState, Run, Trial, calibrate_run, restoring
from .. import host, status
from ..description import count_passes
from ..negative_pass import SplitGuider

Conds = dict[str, list[dict[str, Any]]]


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
    def noises(self) -> list[Tensor]:
        return list(self.noise.unbind()) if self.noise.is_nested else [self.noise]

    @property
    def guiders(self) -> list[Any]:
        """One for each prompt."""
        others = [copy.copy(self.guider) for _ in self.more_prompts]
        for other, conds in zip(others, self.more_prompts, strict=True):
            other.original_conds = conds
        return [self.guider, *others]

    def calibrate(self, run: Run, again: bool = False) -> Decision:
        """Afterwards the guider and the random generators are as the render would find them."""
        states: list[Any] = [RandomState(self.guider.model_patcher.load_device)]
        states += [host.guidance_state(self.guider)] if run.latent.continues else []
        try:
            with restoring(*states):
                runner, model = partial(self._run_trial, run), self.guider.model_patcher
                return calibrate_run(run, runner, again=again, patched_model=model)
        except BaseException:
            status.show("Stopped. The runs that finished are kept for next time.")
            raise
        finally:
            self._restore_guider()

    def _restore_guider(self) -> None:
        """A guider may count its steps, and reset that only before it calls the usual `sample`."""
        vars(self.guider).clear()
        vars(self.guider).update(self._attributes)

    def _run_trial(self, run: Run, trial: Trial) -> None:
        def sampler(model: Any, x: Tensor, _: Tensor, extra_args: Any, **__: Any) -> Tensor:
            announce(model, extra_args, trial.calls.to(x.device))
            count_passes(run, extra_args)
            return trial.loop(SplitGuider(model), x, extra_args)

        self._restore_guider()
        self.sample(
            self.guiders[trial.prompt],
            self.noise
            if run.latent.continues
            else comfy.sample.prepare_noise(self.latent, trial.seed),
            self.latent,
            comfy.samplers.KSAMPLER(sampler),
            trial.sigmas.clone(),
            denoise_mask=self.mask,
            callback=None,
            disable_pbar=True,
            seed=trial.seed,
        )


def announce(model: Any, extra_args: dict[str, Any], calls: Tensor) -> None:
    """Patches look up the current step in these lists, so they must hold the calls that we make."""
    options = extra_args.setdefault("model_options", {}).setdefault("transformer_options", {})
    model.sigmas = options["sample_sigmas"] = calls
