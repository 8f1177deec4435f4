"""The sampler `calibrated`, and the sampler that holds a given calibration.

Patches are reset only around a whole run, and a sampler function is called inside one. So a run
that finds no calibration ends at once, and a wrapper around `CFGGuider.sample` makes the trials
and then that run again. Runs with any other sampler pass through the wrapper untouched.
"""

from __future__ import annotations

import functools
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import comfy.samplers
from torch import Tensor

from ...sigmas import Calibration
from ...sigmas.hosting import Decision, Run, fall_back, look_up, use_given
from ...sigmas.solvers.fitted import Solver
from ...sigmas.solvers.loop import Callback
from .. import status
from ..description import count_passes, describe_run
from ..meter import LISTENER
from ..negative_pass import SplitGuider
from ..samplers import sample_robust
from .render import Render, announce


@dataclass
class _Request:
    """A call of `CFGGuider.sample` that is under way."""

    render: Render
    sigmas: Tensor
    missed: Run | None = None
    decision: Decision | None = None


_request: ContextVar[_Request | None] = ContextVar("optimized_sigmas_request", default=None)


def wrap_guider_runs() -> None:
    usual = comfy.samplers.CFGGuider.sample
    if getattr(usual, "request", None) is _request:
        return

    @functools.wraps(usual)
    def sample(
        self: Any,
        noise: Any,
        latent_image: Any,
        sampler: Any,
        sigmas: Any,
        *rest: Any,
        **named: Any,
    ) -> Any:
        mask = rest[0] if rest else named.get("denoise_mask")
        request = _Request(Render(usual, self, noise, latent_image, mask), sigmas)
        token = _request.set(request)
        try:
            result = usual(self, noise, latent_image, sampler, sigmas, *rest, **named)
            if request.missed is None:
                return result
            del result
            request.decision = request.render.calibrate(request.missed)
            return usual(self, noise, latent_image, sampler, sigmas, *rest, **named)
        finally:
            _request.reset(token)

    sample.request = _request  # type: ignore[attr-defined]
    comfy.samplers.CFGGuider.sample = sample


def _whole_request(model: Any, sigmas: Tensor) -> _Request | None:
    """The request, unless another pack's sampler has handed us only a part of it."""
    request = _request.get()
    if request is None or request.render.guider is not model.inner_model:
        return None
    return request if request.sigmas.float().tolist() == sigmas.float().tolist() else None


def status_of(decision: Decision) -> str:
    if decision.note or decision.calibration is None:
        return decision.note
    source = "This is the image's own plan. " if decision.is_carried else ""
    return source + decision.calibration.report.verdict


def _sample(
    decision: Decision,
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: dict[str, Any],
    *rest: Any,
) -> Tensor:
    calls = decision.solver.calls
    count_passes(decision.run, extra_args)
    # Where another pack hands us a run in pieces, the list of the whole run stays.
    if calls.tolist() != sigmas.tolist():
        announce(model, extra_args, calls.to(x.device))
    if listener := extra_args.get("model_options", {}).get(LISTENER):
        listener(decision)
    status.report_calibrated(decision, status_of(decision))
    return decision.sample(SplitGuider(model), x, extra_args, *rest)


def sample_calibrated(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: dict[str, Any],
    callback: Callback | None = None,
    disable: bool | None = None,
) -> Tensor:
    """It takes the ends and the count from `sigmas`, and no more."""
    request = _whole_request(model, sigmas)
    decision = request.decision if request else None
    if decision is None:
        run = describe_run(model, x, sigmas, extra_args, request.render.noises if request else ())
        decision = look_up(run)
        if decision is None and request is not None:
            request.missed = run
            return x
        decision = decision or fall_back(run, "another pack runs this sampler in its own way")
    return _sample(decision, model, x, sigmas, extra_args, callback, disable)


def _sample_given(
    model: Any,
    x: Tensor,
    sigmas: Tensor,
    extra_args: dict[str, Any],
    callback: Callback | None = None,
    disable: bool | None = None,
    *,
    calibration: Calibration,
) -> Tensor:
    calibration.check_sigmas(sigmas)
    request = _whole_request(model, sigmas)
    run = describe_run(model, x, sigmas, extra_args, request.render.noises if request else ())
    return _sample(use_given(run, calibration), model, x, sigmas, extra_args, callback, disable)


def as_sampler(calibration: Calibration) -> Any:
    return comfy.samplers.KSAMPLER(_sample_given, {"calibration": calibration})


def _sample_uncalibrated(
    model: Any, x: Tensor, sigmas: Tensor, *rest: Any, solver: Solver, **named: Any
) -> Tensor:
    if sigmas.tolist() != solver.sigmas.tolist():
        return sample_robust(model, x, sigmas, *rest, **named)
    return solver.run(model, x, *rest, **named)


def fallback_sampler(solver: Solver) -> Any:
    """What `calibrated` would run in place of a calibration."""
    return comfy.samplers.KSAMPLER(_sample_uncalibrated, {"solver": solver})


def calibration_of(sampler: Any) -> Calibration | None:
    held = getattr(sampler, "extra_options", {}).get("calibration")
    return held if isinstance(held, Calibration) else None
