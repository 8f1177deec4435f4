import json
from pathlib import Path

import numpy as np
import pytest

from optimized_sigmas.sigmas import NoiseSchedule, optimize_sigmas
from optimized_sigmas.sigmas.noise.spacing import start_lambdas
from optimized_sigmas.sigmas.steps.objective import Objective
from optimized_sigmas.sigmas.steps.optimizer import optimize_lambdas
from optimized_sigmas.sigmas.steps.options import STARTS, Options

AUTHORS = json.loads((Path(__file__).parents[2] / "fixtures/authors_steps.json").read_text())
each_published = pytest.mark.parametrize(
    "row", AUTHORS["results"], ids=lambda row: "{noise_schedule}-p{p}-{steps}".format(**row)
)
SD15 = NoiseSchedule.named("sd15")
SD15_ENDS = (-2.682024, 3.534712)


@each_published
def test_objective_is_the_authors(row):
    value = Objective(row["steps"], Options(p=row["p"])).value(row["lambdas"])
    assert value == pytest.approx(row["objective"], rel=1e-5)


@each_published
def test_steps_are_the_authors_or_better(row):
    schedule, steps = NoiseSchedule.named(row["noise_schedule"]), row["steps"]
    sigmas = optimize_sigmas(schedule, steps, p=row["p"], start=row["start"], min_step=0)
    lambdas = -np.log(np.append(sigmas[:-1].double().numpy(), schedule.sigma_min))
    if steps <= 5:
        assert lambdas == pytest.approx(row["lambdas"], abs=2e-3)
    assert Objective(steps, Options(p=row["p"])).value(lambdas) <= row["objective"] * (1 + 1e-5)


@pytest.mark.parametrize("objective", ["released", "printed"])
@pytest.mark.parametrize("polynomial", ["lagrange", "taylor"])
def test_gradients_agree_with_central_differences(objective, polynomial):
    target = Objective(8, Options(objective=objective, polynomial=polynomial))
    lambdas = np.cumsum(np.random.default_rng(0).uniform(0.3, 1, 9)) - 3
    longer = 1e-6 * np.triu(np.ones((8, 9)), 1)
    pairs = zip(target.terms(lambdas + longer), target.terms(lambdas - longer), strict=True)
    for exact, (above, below) in zip(target.derivatives(lambdas), pairs, strict=True):
        assert exact == pytest.approx((above - below) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("steps", range(2, 21))
def test_neither_rounding_nor_the_start_moves_the_optimum(steps):
    starts = [start_lambdas(SD15, steps, start, SD15_ENDS) for start in STARTS]
    starts.append(starts[0] + np.random.default_rng(steps).normal(0, 1e-7, steps + 1))
    first, *others = (optimize_lambdas(start, Options()) for start in starts)
    assert np.abs(np.array(others) - first).max() < 1e-4
    assert np.diff(first).min() >= 0.15 - 1e-9


def test_the_printed_objective_merges_steps():
    sigmas = optimize_sigmas(SD15, 5, objective="printed", min_step=0)
    assert sigmas[:-1].tolist() == pytest.approx([14.6, 1.495, 0.229, 0.08, 0.029], rel=0.03)


def test_starts_are_the_usual_schedules():
    def plain(start):
        return optimize_sigmas(SD15, 4, start=start, objective="none")[:-1].tolist()

    high, low = SD15.sigma_max, SD15.sigma_min
    assert plain("uniform_lambda") == pytest.approx(np.geomspace(high, low, 5)[:-1], rel=1e-5)
    karras = np.linspace(high ** (1 / 7), low ** (1 / 7), 5) ** 7
    assert plain("edm") == pytest.approx(karras[:-1], rel=1e-5)
    assert plain("uniform_t") == pytest.approx(SD15.table[[0, 250, 500, 749]], rel=5e-3)
    assert plain("quadratic") == pytest.approx(SD15.table[[0, 425, 734, 925]], rel=5e-3)


@pytest.mark.parametrize(
    "change", [{"p": 1}, {"order": 2}, {"order": [1, 2, 1, 2, 2, 1]}, {"polynomial": "taylor"}]
)
def test_each_knob_gives_the_optimum_of_its_own_objective(change):
    start = start_lambdas(SD15, 6, "uniform_t", SD15_ENDS)
    own, usual = (optimize_lambdas(start, options) for options in (Options(**change), Options()))
    objective = Objective(6, Options(**change))
    assert objective.value(own) < objective.value(usual) * 0.9999
