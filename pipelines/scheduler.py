"""Our steps and solvers as a diffusers scheduler."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from diffusers import ConfigMixin, DDPMScheduler, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_ddpm import DDPMSchedulerOutput
from diffusers.schedulers.scheduling_utils import KarrasDiffusionSchedulers
from torch import Tensor

from ..sigmas import NoiseSchedule, optimize_sigmas
from ..sigmas.checks import MAX_ORDER, Floats, Numbers, Order, check_choice, check_integer
from ..sigmas.noise.noise_schedule import TIMESTEPS
from ..sigmas.solvers.loop import DEFAULT_ORDER, Stepper
from ..sigmas.solvers.outputs import FLOW_PREDICTION, PREDICTIONS, Level
from ..sigmas.solvers.plans import SOLVERS, Plan, check_falling, plan_solver
from ..sigmas.solvers.robust_solver import robust_plan
from ..sigmas.steps.options import PRESETS, ROBUST

_BETAS = "beta_start", "beta_end", "beta_schedule", "trained_betas", "rescale_betas_zero_snr"
# With any other value, the network takes its time or its input in a way that we do not know.
_USUAL = {
    "invert_sigmas": False,
    "sigma_data": None,
    "snr_shift_scale": 1,
    "timestep_type": "discrete",
}


class OptimizedScheduler(SchedulerMixin, ConfigMixin):
    """A scheduler for few steps. By default it is the free pair.

        pipe.scheduler = OptimizedScheduler.from_config(pipe.scheduler.config)

    `preset` chooses the steps, as in `optimize_sigmas`. `solver` is "robust", which is damped for
    the cfg in `guidance`, or one of `SOLVERS`, which take `solver_order`. The other arguments
    describe the model, as they do in diffusers' own schedulers.
    """

    begin_index: int | None
    step_index: Any
    _stepper: Stepper | None
    order = 1
    init_noise_sigma = 1.0
    _compatibles = [  # noqa: RUF012
        *(each.name for each in KarrasDiffusionSchedulers),
        "FlowMatchEulerDiscreteScheduler",
    ]

    @register_to_config
    def __init__(
        self,
        preset: str = ROBUST,
        solver: str = ROBUST,
        solver_order: Order = DEFAULT_ORDER,
        guidance: float | None = None,
        prediction_type: str = "epsilon",
        num_train_timesteps: int = TIMESTEPS,
        beta_start: float = 0.0001,
        beta_end: float = 0.02,
        beta_schedule: str = "linear",
        trained_betas: list[float] | None = None,
        rescale_betas_zero_snr: bool = False,
        shift: float = 1.0,
        use_dynamic_shifting: bool = False,
        time_shift_type: str = "exponential",
    ) -> None:
        check_choice("preset", preset, PRESETS)
        check_choice("solver", solver, (ROBUST, *SOLVERS))
        check_choice("prediction_type", prediction_type, PREDICTIONS)
        for order in np.atleast_1d(solver_order).tolist():
            check_integer("solver_order", order, 1, MAX_ORDER)
        robust_plan([], False, guidance)  # checks it
        if prediction_type == FLOW_PREDICTION:
            self.schedule = NoiseSchedule.named("flow", shift=shift)
        else:
            betas = {name: self.config[name] for name in _BETAS}
            self.alphas_cumprod = DDPMScheduler(num_train_timesteps, **betas).alphas_cumprod
            self.schedule = NoiseSchedule.from_alphas_cumprod(self.alphas_cumprod)
        self.num_inference_steps: int | None = None
        self._start(np.append(self.schedule.table, 0), None)

    @classmethod
    def extract_init_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        """Reads another scheduler's configuration, for `from_config` and `from_pretrained`."""
        config = dict(config_dict)
        for name, usual in _USUAL.items():
            if config.get(name, usual) != usual:
                raise ValueError(
                    f"OptimizedScheduler cannot serve a model with {name}={config[name]!r}. "
                    "Keep the pipeline's own scheduler."
                )
        # diffusers drops what was left at its default, but these describe the model.
        defaults = set(config.get("_use_default_values", ())) - {*_BETAS, "shift", "flow_shift"}
        config["_use_default_values"] = list(defaults)
        source = config.get("_class_name", "")
        if source.startswith("FlowMatch") or ("shift" in config and "beta_end" not in config):
            kwargs.setdefault("prediction_type", FLOW_PREDICTION)
        elif config.get("use_flow_sigmas") and source != cls.__name__:
            kwargs.setdefault("shift", kwargs.get("flow_shift", config.get("flow_shift", 1.0)))
        return super().extract_init_dict(config, **kwargs)

    def set_timesteps(
        self,
        num_inference_steps: int | None = None,
        device: str | torch.device | None = None,
        sigmas: Numbers | None = None,
        mu: float | None = None,
    ) -> None:
        """Starts a run. Given `sigmas` replace our steps, and a flow model's are shifted first.

        Flow pipelines pass evenly spaced `sigmas` unasked. Those only say how many steps to make.
        """
        if self.schedule.flow and self.config.use_dynamic_shifting:
            if mu is None:
                raise ValueError("mu is missing, and use_dynamic_shifting needs it.")
            shift = math.exp(mu) if self.config.time_shift_type == "exponential" else mu
            self.schedule = NoiseSchedule.named("flow", shift=shift)
        if sigmas is not None:
            given = np.append(np.trim_zeros(check_falling(sigmas, self.schedule.flow), "b"), 0)
            num_inference_steps = len(given) - 1
        steps: Any = num_inference_steps
        ours = optimize_sigmas(self.schedule, steps, preset=self.config.preset, cache=False)
        if sigmas is None or np.allclose(given, np.linspace(1, 0, len(given)), atol=2e-3):
            given = ours.double().numpy()
        elif self.schedule.flow:
            given = self.schedule.sigmas_at_timesteps(TIMESTEPS * given, shift=True)
        self.num_inference_steps = steps
        self._start(given, device)

    def set_begin_index(self, begin_index: int = 0) -> None:
        self.begin_index = begin_index

    def scale_model_input(self, sample: Tensor, timestep: object = None) -> Tensor:
        """Returns the sample, which always has the scale that the network takes."""
        return sample

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | float,
        sample: Tensor,
        generator: object = None,
        return_dict: bool = True,
    ) -> DDPMSchedulerOutput | tuple[Tensor, Tensor]:
        """Makes the next step. It adds no noise, so `generator` is not used."""
        if self._stepper is None:
            nearest = int((self.timesteps - float(timestep)).abs().argmin())
            self.step_index = nearest if self.begin_index is None else self.begin_index
            self._stepper = Stepper.of(self._plan(self.sigmas[self.step_index :]))
        here, there = map(self._level, self.sigmas[self.step_index :][:2].tolist())
        x = here.x(sample)
        # A network that learns its variance returns that in further channels.
        denoised = here.denoised(x, model_output[:, : sample.shape[1]])
        moved = there.sample(self._stepper(x, denoised))
        self.step_index += 1
        # A copy, since the solver holds the prediction and a callback may write into it.
        results = moved.to(sample.dtype), denoised.to(sample.dtype, copy=True)
        return DDPMSchedulerOutput(*results) if return_dict else results

    def add_noise(self, original_samples: Tensor, noise: Tensor, timesteps: Tensor) -> Tensor:
        """Takes one timestep for each row, or one for all."""
        times = torch.as_tensor(timesteps).reshape(-1).cpu().double().numpy()
        if self.schedule.flow:
            sigmas = times / self.config.num_train_timesteps
        else:
            sigmas = self.schedule.sigmas_at_levels(times)
        images, noise = torch.broadcast_tensors(original_samples, noise)
        rows = zip(np.broadcast_to(sigmas, len(images)).tolist(), images, noise, strict=True)
        noised = [self._level(sigma).noised(*row) for sigma, *row in rows]
        return torch.stack(noised).to(original_samples.dtype)

    def scale_noise(self, sample: Tensor, timestep: Tensor, noise: Tensor) -> Tensor:
        """Is `add_noise`, by the name that flow pipelines call."""
        return self.add_noise(sample, noise, timestep)

    def __len__(self) -> int:
        return self.config.num_train_timesteps

    def _start(self, sigmas: Floats, device: str | torch.device | None) -> None:
        if self.schedule.flow:
            times = sigmas[:-1] * self.config.num_train_timesteps
        else:
            times = self.schedule.levels_of(sigmas[:-1])
        self.sigmas = torch.tensor(sigmas, dtype=torch.float32, device="cpu")
        self.timesteps = torch.tensor(times, dtype=torch.float32, device=device)
        self.begin_index = self.step_index = self._stepper = None

    def _plan(self, sigmas: Tensor) -> Plan:
        if self.config.solver == ROBUST:
            return robust_plan(sigmas, self.schedule.flow, self.config.guidance)
        return plan_solver(self.config.solver, sigmas, self.config.solver_order, self.schedule.flow)

    def _level(self, sigma: float) -> Level:
        return Level.of(self.config.prediction_type, sigma)
