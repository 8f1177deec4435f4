"""Reads what a sampler does with the model's answers, from two dry runs that call no network."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..checks import Floats
from ..noise.noise_schedule import to_lambda

# Runs the user's sampler from x, on a model that takes x and sigma alone, and returns its result.
DryRun = Callable[[Callable[[Tensor, Tensor], Tensor], Tensor], Tensor]

MOST_CALLS = 160
# This many values give the added noise's size to about 1%.
_VALUES = 4096
# A sampler may differ from a linear one by this share of x.
_MOST_MISFIT = 0.02
# A sampler adds noise if a fifth of its calls see fresh noise of this share of their sigma.
_LEAST_NOISE = 0.02
_MOST_GAIN_CHANGE = 0.5


class UnreadableError(Exception):
    """The sampler cannot be followed. The message is worded to follow "because".

    A sampler that holds tensors of the real latent's size `may_need_full_size` to run at all.
    """

    def __init__(self, reason: str, may_need_full_size: bool = False) -> None:
        super().__init__(reason)
        self.may_need_full_size = may_need_full_size


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSampler:
    """A sampler of N calls whose state is xₙ = startₙ·x₀ + Σⱼ noiseₙⱼ·ξⱼ + Σᵢ responseₙᵢ·Aᵢ.

    Aᵢ is the answer to call i, and the ξⱼ are independent unit noises. Row n is the state that
    call n sees, and row N is the result. `sigmas` and `start` are (N + 1,), `response` is
    (N + 1, N), and `noise` is (N + 1, noises), with no columns if the sampler adds none.

    A sampler of the CFG++ family also reads the negative prompt's prediction Uᵢ. It then acts about
    as if Aᵢ were Aᵢ + g·(Aᵢ − Uᵢ), where g is its `negative_gain`. Its states, and those of a
    sampler that ever adds noise, are not `is_predictable` from the answers.
    """

    sigmas: Floats
    start: Floats
    response: Floats
    noise: Floats
    negative_gain: float = 0.0
    is_predictable: bool = True

    @property
    def calls(self) -> int:
        return len(self.sigmas) - 1

    @property
    def adds_noise(self) -> bool:
        return bool(self.noise.size)

    @property
    def ends_in_noise(self) -> bool:
        return bool(self.sigmas[-1] > 0)

    def lambdas(self, flow: bool) -> Floats:
        """Returns λ at each of `sigmas`. Churn may lift a flow model's sigma above its top of 1."""
        return to_lambda(self.sigmas.clip(max=1) if flow else self.sigmas, flow)

    @cached_property
    def _digest(self) -> bytes:
        arrays = self.sigmas, self.start, self.response, self.noise
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinearSampler) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


def small_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns a shape with the latent's axes and channels, and just enough values to read."""
    if len(shape) < 4:
        return (*[1] * (len(shape) - 1), _VALUES)
    side = 2 * math.ceil(math.sqrt(_VALUES / shape[1]) / 2)
    return (1, shape[1], *[1] * (len(shape) - 4), side, side)


def dry_negative(answer: Tensor) -> Tensor:
    """Returns the negative prompt's prediction for a dry run's answer.

    It lacks a copy of the answer's first values, so the next ones show the response to that.
    """
    flat, size = answer.flatten().clone(), _unit_values(answer.numel())
    flat[size : 2 * size] -= flat[:size]
    return flat.reshape(answer.shape)


def _unit_values(values: int) -> int:
    return min(MOST_CALLS, values // 2)


def read_sampler(dry_run: DryRun, like: Tensor, first: float, last: float) -> LinearSampler:
    """Reads a sampler that goes from sigma `first` to `last`, on latents such as `like`.

    Both runs must draw the same noise. The first is answered with 0. In the second, call i is
    answered with 1 in value i, which gives the response, and at random in the later values, which
    shows whether the sampler is linear.
    """
    values, random = min(like.numel(), _VALUES), np.random.RandomState(0)
    start = first * random.standard_normal(values)
    # Where the response is read, a large start would only add rounding errors.
    start[: (units := _unit_values(values))] = 0
    sigmas, alone = _states(dry_run, like, start, np.zeros((MOST_CALLS, values)))
    calls = len(sigmas)
    if not calls or 2 * calls > values or not (min(sigmas) > 0 and alone[0].any()):
        raise UnreadableError("this sampler does not call the model as others do")
    if sigmas[-1] > sigmas[0]:
        raise UnreadableError("the sigmas do not fall")
    answers = random.standard_normal((calls, values))
    answers[:, : 2 * units] = np.eye(calls, 2 * units)
    again, answered = _states(dry_run, like, start, answers)
    if again != sigmas:
        raise UnreadableError(_ADAPTS)
    response = np.tril((answered - alone)[:, :calls], -1)
    to_difference = (answered - alone)[:, units : units + calls]
    misfit = _rms(np.delete(answered - alone - response @ answers, np.s_[units : 2 * units], 1))
    allowed = _MOST_MISFIT * (_rms(answered) + _rms(alone))
    if not (np.isfinite(allowed).all() and (misfit <= allowed).all()):
        raise UnreadableError("this sampler's steps are not sums of the model's predictions")
    levels = np.array([*sigmas, last])
    # x₀ is what the first call sees, since a sampler may go on from a state of its own.
    share = alone @ alone[0] / (alone[0] @ alone[0])
    if abs(share[-1]) > 0.5 and last < 0.2 * first:
        raise UnreadableError("this sampler does not take the model's answers for clean images")
    remainder = alone - np.outer(share, alone[0])
    gain = _negative_gain(response, to_difference)
    is_noisy = (_rms(remainder)[:-1] >= _LEAST_NOISE * levels[:-1]).any()
    return LinearSampler(
        sigmas=levels,
        start=_rounded(share),
        response=_rounded(response),
        noise=_rounded(_added_noise(remainder, levels) if is_noisy else remainder[:, :0]),
        negative_gain=gain,
        is_predictable=not (gain or is_noisy),
    )


_ADAPTS = "this sampler adapts its steps to the image"


def _states(
    dry_run: DryRun, like: Tensor, start: Floats, answers: Floats
) -> tuple[list[float], Floats]:
    """Returns each call's sigma, and the first values of each state, as (calls + 1, values)."""
    sigmas: list[Tensor] = []
    states: list[Tensor] = []
    rows = torch.from_numpy(np.vstack([start, answers]).astype(np.float32)).to(like.device)
    dtype = torch.promote_types(like.dtype, torch.float32)

    def as_latent(row: Tensor) -> Tensor:
        filled = row.repeat(math.ceil(like.numel() / len(row)))[: like.numel()]
        return filled.reshape(like.shape).to(dtype)

    def note(x: Tensor) -> None:
        if x.shape != like.shape:
            raise UnreadableError("this sampler changes the latent's size", may_need_full_size=True)
        states.append(x.reshape(-1)[: len(start)].float().clone())

    def model(x: Tensor, sigma: Tensor) -> Tensor:
        if len(sigmas) == len(answers):
            is_long = len(answers) == MOST_CALLS
            raise UnreadableError(f"it follows at most {MOST_CALLS} calls" if is_long else _ADAPTS)
        note(x)
        sigmas.append(torch.as_tensor(sigma).reshape(-1)[0].clone())
        return as_latent(rows[len(sigmas)])

    note(dry_run(model, as_latent(rows[0])))
    return [float(each) for each in sigmas], torch.stack(states).cpu().double().numpy()


def _negative_gain(response: Floats, to_difference: Floats) -> float:
    """Takes the response to each answer, and to its difference from the negative prediction."""
    if np.abs(to_difference).max() < 1e-3:
        return 0.0
    gains = np.diag(to_difference, -1) / (np.diag(response, -1) + 1e-12)
    # One set of weights serves both prompts, so the gain must be about the same at each call.
    if np.abs(np.diff(gains, append=0) / (1 + np.abs(gains))).mean() > _MOST_GAIN_CHANGE:
        raise UnreadableError("this sampler weighs the negative prompt otherwise at each call")
    totals = to_difference[1:].sum(axis=1) / (response[1:].sum(axis=1) + 1e-12)
    return float(_rounded(np.median(np.abs(totals))))


def _added_noise(remainder: Floats, sigmas: Floats) -> Floats:
    """Returns each state's share of independent unit noises, from what the start leaves over."""
    triangle = np.asarray(np.linalg.qr(remainder[1:].T, mode="r")) / math.sqrt(remainder.shape[1])
    fresh = np.abs(np.diag(triangle))
    if np.mean(fresh[:-1] > _LEAST_NOISE * sigmas[1:-1]) < 0.2:
        return remainder[:, :0]
    return np.pad(triangle.T, [(1, 0), (0, 0)])


def _rms(rows: Floats) -> Floats:
    return np.sqrt(np.square(rows).mean(axis=1))


def _rounded(values: Floats) -> Floats:
    """Keeps 14 bits of each value, so that a device's last digits rarely reach the plan."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**14), exponent - 14) + 0.0
