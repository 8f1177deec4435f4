from types import SimpleNamespace

import numpy as np
import pytest

from optimized_sigmas.sigmas import NoiseSchedule
from optimized_sigmas.sigmas.calibrating.lookahead import call_moves, moves
from optimized_sigmas.sigmas.calibrating.search import _best_point, _Family
from optimized_sigmas.sigmas.learning.least_squares import PREDICTIONS
from optimized_sigmas.sigmas.noise.noise_schedule import to_sigma
from optimized_sigmas.sigmas.solvers.fitted import Solver
from optimized_sigmas.sigmas.solvers.plans import Step
from optimized_sigmas.sigmas.steps.free_pair import robust_sigmas


def outline(steps, gap, flow=False, finishes=True):
    *calls, end = to_sigma(-2.5 + gap * np.arange(steps + 1), flow).tolist()
    return Solver(calls[0], 1.0, tuple(map(Step, calls)), flow, 0.0 if finishes else end)


def size(move):
    return abs(move.scale - 1) + np.abs(move.added).sum()


@pytest.mark.parametrize("flow", [False, True])
@pytest.mark.parametrize("steps", [3, 5, 8])
def test_the_next_step_takes_a_move_back(steps, flow):
    rng = np.random.default_rng(steps)
    for n, move in enumerate(moves(outline(steps, 1.3, flow))[:-1]):
        x, newer, *predictions = rng.normal(size=(2 + min(n + 1, PREDICTIONS), 7))
        terms = np.array([x, *predictions])
        weights = rng.normal(size=len(terms))
        fitted, shown = weights @ terms, move.made(weights) @ terms
        assert not np.allclose(fitted, shown)

        known = [newer, *predictions][:PREDICTIONS]
        following = rng.normal(size=1 + len(known))
        wanted = following @ np.array([fitted, *known])
        assert move.taken_back(following) @ np.array([shown, *known]) == pytest.approx(wanted)


@pytest.mark.parametrize("error", [0.0, 0.01, 100.0])
def test_the_finished_image_moves_by_at_most_a_share_of_its_error(error):
    rng = np.random.default_rng(0)
    miss, *terms = rng.normal(size=(2 + PREDICTIONS, 50))
    weights = rng.normal(size=len(terms))
    fitted = weights @ terms
    vectors = np.array([*terms, fitted + error * miss])
    move = moves(outline(5, 1.3))[-1]
    whole, limited = (
        np.linalg.norm(one.made(weights) @ terms - fitted)
        for one in (move, move.limited(vectors @ vectors.T, weights))
    )
    assert whole > 0.1
    assert limited == pytest.approx(min(whole, 0.15 * error * np.linalg.norm(miss)), abs=1e-6)


def test_moves_fade_on_short_steps():
    long, short = (max(map(size, moves(outline(6, gap)))) for gap in (1.3, 0.1))
    assert short < long / 100
    assert abs(call_moves(0.1 * np.arange(6), 6)).max() < 1e-4
    assert call_moves(1.3 * np.arange(6), 6)[[0, -1]] == pytest.approx([0, -0.23 * 1.3])


def test_a_run_that_hands_over_ends_on_the_fitted_state():
    assert size(moves(outline(5, 1.0, finishes=False))[-1]) == 0
    assert size(moves(outline(5, 1.0))[-1]) > 0


@pytest.mark.parametrize("steps", [1, 2])
def test_very_short_runs_are_not_moved(steps):
    assert list(map(size, moves(outline(steps, 2.0)))) == [0] * steps


@pytest.mark.parametrize("name", ["sd15", "sdxl_ztsnr", "edm", "sd3"])
def test_the_first_call_stays_high_whatever_the_surrogate_prefers(name):
    schedule = NoiseSchedule.named(name)
    no_ranges = SimpleNamespace(meet=lambda calls, first_may_move: calls)
    task = SimpleNamespace(schedule=schedule, steps=10, first_may_move=True, windows=no_ranges)
    family = _Family(task, robust_sigmas(schedule, schedule.sigma_max, 25).numpy())
    lower_is_better = SimpleNamespace(fit=lambda calls: SimpleNamespace(errors=calls[:, 0]))
    first = family.calls(_best_point(family, lower_is_better)[None])[0, 0]
    free_second = robust_sigmas(schedule, schedule.sigma_max, 10)[1].item()
    assert first == pytest.approx(free_second, rel=1e-4)
