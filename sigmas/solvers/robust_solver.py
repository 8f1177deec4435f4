"""The solver `robust`: a predictor and corrector in a bounded time, damped as guidance rises.

UniPC extrapolates the prediction in λ, without limit. The prediction levels off at both ends, so
this one extrapolates in φ = sigmoid(rate·(λ − centre)), which has values at pure noise and at
sigma 0 too. The constants are frozen: saved workflows depend on them.

A network that predicts noise does not level off at the top: its error reaches the prediction times
σ, as in the paper's ε = σ/α. So above `_TUNED_SIGMA`, φ goes on along its tangent in σ. A change
between two such calls is then read as that error dying away, and not as a trend of the image.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..checks import Floats, Numbers, check_number
from ..noise.noise_schedule import TERMINAL_SIGMA, signal_level, to_lambda
from .loop import Callback, ExtraArgs, Model, run_plan
from .plans import Plan, check_falling, plan_of
from .polynomials import earlier_nodes, newton_integrals, prediction_weights

USUAL_GUIDANCE = 3.0
_MOST_GUIDANCE = 12.0
# A step longer than this in λ is damped no further.
_LONG_STEP = 1.5
# Calls that lie close together differ mostly by the model's own error, so no difference of
# predictions gets more than this many times the step's whole weight.
_MOST_EXTRAPOLATION = 2.0
# Below this λ, x holds next to nothing of an image.
_NOISE_LAMBDA = -2.0
# Just above the top of SD1.5's table, the highest sigma at which the constants met a network that
# predicts noise.
_TUNED_SIGMA = 15.0
_POINTS, _SHARES = np.polynomial.legendre.leggauss(16)


@dataclass(frozen=True)
class Tuning:
    """Each `…_guided` is added in full at guidance e², in proportion to log(guidance).

    `slope`, `correction` and `curvature` damp those terms by exp(−value · the step's length in λ).
    `first` shrinks a prediction from pure noise, and `end_…` weigh the last step's extrapolation.
    """

    rate: float
    centre: float
    centre_flow: float
    centre_guided: float
    slope: float
    slope_guided: float
    correction: float
    correction_guided: float
    curvature: float
    curvature_guided: float
    first: float
    first_guided: float
    end_slope: float
    end_slope_guided: float
    end_curvature: float
    end_curvature_guided: float


TUNING = Tuning(
    rate=0.95,
    centre=0.13,
    centre_flow=-1.19,
    centre_guided=-1.27,
    slope=0.36,
    slope_guided=0.64,
    correction=-0.46,
    correction_guided=0.42,
    curvature=0.66,
    curvature_guided=0.67,
    first=0.05,
    first_guided=0.42,
    end_slope=0.63,
    end_slope_guided=-0.35,
    end_curvature=0.28,
    end_curvature_guided=-0.18,
)


def robust_weights(
    sigmas: Floats, flow: bool, guidance: float | None, tuning: Tuning = TUNING
) -> Floats:
    """(terms, steps) for strictly falling sigmas: x's weight, then three predictions'."""
    guidance = USUAL_GUIDANCE if guidance is None else min(max(guidance, 1), _MOST_GUIDANCE)
    guided = math.log(guidance) / 2
    centre = tuning.centre + tuning.centre_flow * flow + tuning.centre_guided * guided
    # No network can predict noise on a flow or at zero terminal SNR.
    bounded_error = flow or sigmas[0] > TERMINAL_SIGMA

    def phi(lambdas: Floats) -> Floats:
        held = lambdas if bounded_error else np.maximum(lambdas, -math.log(_TUNED_SIGMA))
        value = 1 / (1 + np.exp(tuning.rate * (centre - held)))
        return value - tuning.rate * value * (1 - value) * np.expm1(held - lambdas)

    lambdas = to_lambda(sigmas, flow)
    gaps, times = np.diff(lambdas), phi(lambdas)
    rises, whole = np.maximum(np.diff(times), 1e-15), -np.expm1(-gaps)
    # Means of powers of φ over each step, weighted by e^λ: Gauss's rule in e^λ.
    inside = phi(lambdas[1:] + np.log1p(-whole * (_POINTS[:, None] + 1) / 2)) - times[:-1]
    moments = [_SHARES / 2 @ inside**power for power in range(3)]

    def damping(plain: float, when_guided: float) -> Floats:
        return np.exp(-(plain + when_guided * guided) * np.minimum(gaps, _LONG_STEP))

    step = np.arange(len(gaps))
    slope, curvature = damping(tuning.slope, tuning.slope_guided), np.zeros_like(gaps)
    if sigmas[-1] == 0:
        slope[-1] = tuning.end_slope + tuning.end_slope_guided * guided
        curvature[-1] = tuning.end_curvature + tuning.end_curvature_guided * guided
    predictor = _polynomial(
        earlier_nodes(rises, 3), moments, slope * (step > 0), curvature * (step > 1)
    )
    if len(gaps) > 1:
        from_noise = 1 / (1 + math.exp(4 * (lambdas[0] - _NOISE_LAMBDA)))
        predictor[0, 0] *= math.exp(-(tuning.first + tuning.first_guided * guided) * from_noise)
    corrector = _polynomial(
        [rises, *earlier_nodes(rises, 2)],
        moments,
        np.ones_like(gaps),
        damping(tuning.curvature, tuning.curvature_guided) * (step > 0),
    )
    corrector[1:] -= predictor[:2]

    # As in `solvers`, step n + 1 takes step n's correction into its own weights.
    scale, kept = signal_level(sigmas[1:], flow) * whole, sigmas[1:] / sigmas[:-1]
    correction = scale * corrector * damping(tuning.correction, tuning.correction_guided)
    weights = np.vstack([kept, scale * predictor])
    weights[1:, 1:] += kept[1:] * correction[:, :-1]
    return weights


def _polynomial(
    nodes: list[Floats], moments: list[Floats], slope: Floats, curvature: Floats
) -> Floats:
    """The mean over each step of Newton's polynomial, as the weights of its three nodes."""
    integrals = np.array(newton_integrals(nodes, moments)) * [np.ones_like(slope), slope, curvature]
    weights = np.zeros_like(integrals)
    for only in np.eye(3):
        term = prediction_weights(nodes, list(integrals * only[:, None]), np.array(3))
        weights += term / np.maximum(1, np.abs(term).max(axis=0) / _MOST_EXTRAPOLATION)
    return weights


def robust_plan(sigmas: Numbers, flow: bool, guidance: float | None = None) -> Plan:
    """For any falling sigmas. `guidance` is the CFG scale, if it is known."""
    if guidance is not None:
        guidance = check_number("guidance", guidance, -1e6, 1e6)
    values = check_falling(sigmas, flow)
    return plan_of(values, lambda falling, _: robust_weights(falling, flow, guidance))


def sample_robust(
    model: Model,
    x: Tensor,
    sigmas: Numbers,
    extra_args: ExtraArgs = None,
    callback: Callback | None = None,
    disable: bool | None = None,
    *,
    flow: bool = False,
    guidance: float | None = None,
) -> Tensor:
    """A predictor and corrector that is damped for the guidance that `model` applies."""
    return run_plan(model, x, robust_plan(sigmas, flow, guidance), extra_args, callback, disable)
