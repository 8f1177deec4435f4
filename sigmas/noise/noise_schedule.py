"""A model's noise schedule, and the change of variable between sigma and λ = log(α/σ)."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Floats, Numbers, check_choice, check_number, check_sigmas

# Stands in for an infinite λ, beyond what float32 resolves beside sigma = 1.
LAMBDA_LIMIT = 100.0
# Above this sigma a table was rescaled to zero terminal SNR. SVD's 700 is the highest other top.
TERMINAL_SIGMA = 1000.0
TIMESTEPS = 1000
# The hosts' finite stand-in for the top of such a table.
_TOP_SIGMA = 4518.7637


def to_lambda(sigma: ArrayLike, flow: bool) -> Floats:
    """λ = log((1 − σ)/σ) for flow models and −log σ for the rest, kept finite."""
    sigma = np.asarray(sigma, dtype=np.float64)
    with np.errstate(divide="ignore"):
        exact = np.log1p(-sigma) - np.log(sigma) if flow else -np.log(sigma)
    return np.clip(exact, -LAMBDA_LIMIT, LAMBDA_LIMIT)


def to_sigma(lambdas: ArrayLike, flow: bool) -> Floats:
    ratio = np.exp(-np.asarray(lambdas, dtype=np.float64))
    return ratio / (1 + ratio) if flow else ratio


def signal_level(sigma: ArrayLike, flow: bool) -> Floats:
    """α in x = α·x₀ + σ·ε."""
    sigma = np.asarray(sigma, dtype=np.float64)
    return 1 - sigma if flow else np.ones_like(sigma)


@dataclass(frozen=True, eq=False)
class NoiseSchedule:
    """A model's sigmas at evenly spaced times, falling. Build one with `from_sigmas` or `named`."""

    table: Floats
    flow: bool = False

    @classmethod
    def from_sigmas(cls, table: Numbers, flow: bool = False) -> NoiseSchedule:
        """Takes a host's table in either direction. Zeros are dropped, and plateaus allowed."""
        values = check_sigmas("the sigma table", table, flow=flow)
        # Hosts hold float32, so this gives one table one cache key however it was passed.
        values = values.astype(np.float32).astype(np.float64)
        if values.size and values[0] < values[-1]:
            values = values[::-1]
        rises = np.flatnonzero(np.diff(values) > 1e-6 * values[1:])
        if rises.size:
            before, after = values[rises[0] : rises[0] + 2]
            raise ValueError(
                f"The sigma table is not monotonic: it turns between {before:g} and {after:g}. "
                "Pass the model's own table, sorted in either direction."
            )
        values = np.minimum.accumulate(values[values > 0])
        if values.size < 2 or values[0] == values[-1]:
            raise ValueError(
                "The sigma table is empty or has a single level; "
                "it needs at least two different sigmas above 0."
            )
        values.flags.writeable = False
        return cls(values, bool(flow))

    @classmethod
    def from_alphas_cumprod(cls, alphas_cumprod: Numbers) -> NoiseSchedule:
        """Takes a diffusion model's table of ᾱ, which ends in 0 at zero terminal SNR."""
        powers = check_sigmas("alphas_cumprod", alphas_cumprod)
        with np.errstate(divide="ignore"):
            sigmas = _from_signal_power(powers)
        return cls.from_sigmas(np.where(powers > 0, sigmas, max(_TOP_SIGMA, sigmas[-2])))

    @classmethod
    def named(cls, name: str, *, shift: float | None = None) -> NoiseSchedule:
        """One of `NAMES`. `shift` replaces a flow model's usual one."""
        check_choice("noise schedule", name, NAMES)
        if name in _FLOW_MODELS:
            usual_shift, levels = _FLOW_MODELS[name]
            shift = usual_shift if shift is None else check_number("shift", shift, 0.01, 1000)
            time = _times(levels)
            return cls.from_sigmas(shift * time / (1 + (shift - 1) * time), flow=True)
        if shift is not None:
            raise ValueError(f"{name} has no shift; only {', '.join(_FLOW_MODELS)} take one.")
        return cls.from_sigmas(_DIFFUSION_MODELS[name]())

    @property
    def sigma_max(self) -> float:
        return float(self.table[0])

    @property
    def sigma_min(self) -> float:
        return float(self.table[-1])

    @property
    def zero_terminal_snr(self) -> bool:
        return self.sigma_max > TERMINAL_SIGMA

    @property
    def lambda_shift(self) -> float:
        """How far a flow model's shift moves λ: −log(shift), which is λ at time 1/2."""
        if not self.flow:
            return 0.0
        return float(to_lambda(np.interp(0.5, self._times, self.table[::-1]), True))

    @property
    def digest(self) -> str:
        content = self.table.astype("<f4").tobytes() + bytes([self.flow])
        return hashlib.sha256(content).hexdigest()

    def start_sigma(self, steps: int, denoise: float) -> float:
        """Where the last `steps` of int(steps / denoise) steps start, when uniform in time."""
        total = int(min(steps / denoise, 1e15))
        skipped = (total - steps) * len(self.table) // total
        return float(self.table[skipped])

    def time_at(self, lambdas: ArrayLike) -> Floats:
        """The model's time, from 1/len(table) at the lowest sigma to 1 at the highest."""
        return np.interp(to_sigma(lambdas, self.flow), self.table[::-1], self._times)

    def sigma_at(self, times: ArrayLike) -> Floats:
        return np.interp(np.asarray(times, dtype=np.float64), self._times, self.table[::-1])

    def nearest_timesteps(self, sigmas: ArrayLike) -> list[int]:
        """The table's levels nearest to these sigmas, counted from 0 at the lowest."""
        return self.levels_of(sigmas).round().astype(int).tolist()

    def levels_of(self, sigmas: ArrayLike) -> Floats:
        """Returns the places of these sigmas in the table, counted from 0 at the lowest."""
        return self.time_at(to_lambda(sigmas, self.flow)) * len(self.table) - 1

    def sigmas_at_levels(self, levels: Floats) -> Floats:
        return self.sigma_at((levels + 1) / len(self.table))

    def sigmas_at_timesteps(self, timesteps: Floats, *, shift: bool = False) -> Floats:
        """Timesteps out of 1,000 as sigmas. A timestep 0 ends the run; falling ones get that end.

        A flow model's timestep is 1,000 times its sigma, or with `shift` its time before the shift.
        """
        if not 1 < timesteps.max() <= TIMESTEPS:
            raise ValueError(
                f"The highest value is {timesteps.max():g}, but timesteps go from 0 to "
                f"{TIMESTEPS:,}. Set `values` to sigmas if that is what they are."
            )
        if timesteps[0] >= timesteps[-1] > 0:
            timesteps = np.append(timesteps, 0)
        if not self.flow:
            return np.where(timesteps > 0, self.sigma_at((timesteps + 1) / TIMESTEPS), 0)
        times = timesteps / TIMESTEPS
        if not shift:
            return times
        return np.where(times > 0, to_sigma(to_lambda(times, True) + self.lambda_shift, True), 0)

    def unshifted(self, sigmas: ArrayLike) -> Floats:
        """The flow sigmas that this model's shift turns into these."""
        return to_sigma(to_lambda(sigmas, True) - self.lambda_shift, True)

    @property
    def _times(self) -> Floats:
        return _times(len(self.table))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NoiseSchedule) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def _times(levels: int) -> Floats:
    return np.arange(1.0, levels + 1) / levels


def _from_signal_power(alpha_squared: Floats) -> Floats:
    return np.sqrt((1 - alpha_squared) / alpha_squared)


def _scaled_linear() -> Floats:
    return _from_signal_power(np.cumprod(1 - np.linspace(0.00085**0.5, 0.012**0.5, 1000) ** 2))


def _zero_terminal_snr() -> Floats:
    """Lin et al. (2024), with the hosts' finite stand-in for the last level."""
    alpha = (1 + _scaled_linear() ** 2) ** -0.5
    alpha = (alpha - alpha[-1]) * alpha[0] / (alpha[0] - alpha[-1])
    return np.append(_from_signal_power(alpha[:-1] ** 2), _TOP_SIGMA)


def _vp_linear() -> Floats:
    time = _times(1000)
    return np.sqrt(np.expm1(0.1 * time + (20 - 0.1) / 2 * time**2))


def _vp_cosine() -> Floats:
    """Nichol and Dhariwal (2021), cut at t = 0.9946 as in DPM-Solver."""
    time = np.append(0, np.linspace(0.001, 0.9946, 1000))
    cosine = np.cos((time + 0.008) / 1.008 * math.pi / 2)
    return _from_signal_power((cosine[1:] / cosine[0]) ** 2)


_DIFFUSION_MODELS: dict[str, Callable[[], Floats]] = {
    "sd15": _scaled_linear,
    "sdxl": _scaled_linear,
    "sdxl_ztsnr": _zero_terminal_snr,
    "vp_linear": _vp_linear,
    "vp_cosine": _vp_cosine,
    "edm": lambda: np.geomspace(0.002, 80, 1000),
}
# Each model's usual shift, and the number of levels in its table.
_FLOW_MODELS = {
    "flow": (1.0, 1000),
    "flux": (math.exp(1.15), 10_000),
    "flux2": (math.exp(2.02), 10_000),
    "ltxv": (math.exp(2.37), 10_000),
    "qwen_image": (math.exp(1.15), 10_000),
    "sd3": (3.0, 1000),
    "wan": (8.0, 1000),
}
NAMES = (*_DIFFUSION_MODELS, *_FLOW_MODELS)
