"""Our lead on the trained models. The seeds are not those that the docs report."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import torch

from benchmarks.judges.metrics import Features, frechet_distance, score
from benchmarks.judges.scorebook import Scorebook, converged_method
from benchmarks.models.subject import Subject
from benchmarks.models.zoo import REPORTED, WEIGHTS
from benchmarks.ours import calibrate_on, optimized_method
from benchmarks.peers.stock import default_pair, stock_method

SEEDS = range(9000, 9018)
each_model = pytest.mark.parametrize(
    "subject", [Subject(r, 3) for r in REPORTED[:3]], ids=lambda s: s.recipe.name
)


@cache
def converged(subject):
    return Features.of(subject.render(*converged_method(subject, 50), SEEDS))


def measure(subject, method):
    return score(subject.render(*method, SEEDS), converged(subject), resamples=0)


@each_model
@pytest.mark.parametrize("steps", [5, 8])
def test_our_pair_beats_comfyuis_default_on_all_three_measures(subject, steps):
    default = measure(subject, stock_method(subject, default_pair(subject), steps))
    assert measure(subject, optimized_method(subject, steps)).over(default).max() < 1


@each_model
def test_calibration_beats_our_pair_on_all_three_measures_on_other_classes(subject):
    result = calibrate_on(subject, 5)
    uncalibrated = measure(subject, optimized_method(subject, 5))
    paired, *distances = measure(subject, (result.sample, result.sigmas)).over(uncalibrated)
    assert paired < 1
    assert max(distances) < 0.7


def test_the_frechet_distance_is_the_textbooks():
    first, second = np.random.default_rng(0).normal([[[0]], [[0.5]]], [[[1]], [[2]]], (2, 50, 6))
    a, b = np.cov(first.T), np.cov(second.T)
    expected = np.square(first.mean(0) - second.mean(0)).sum() + np.trace(
        a + b - 2 * scipy.linalg.sqrtm(a @ b)
    )
    assert frechet_distance(torch.tensor(first), torch.tensor(second)) == pytest.approx(expected)


def test_the_benchmark_resumes_after_an_interrupted_write(tmp_path):
    book = Scorebook(REPORTED[0], tmp_path, SEEDS)
    book.remember("done", lambda: 1)
    with book.file.open("a") as file:
        file.write('\n{"cut sh')
    Scorebook(REPORTED[0], tmp_path, SEEDS).remember("later", lambda: 2)
    assert Scorebook(REPORTED[0], tmp_path, SEEDS).entries == {"done": 1, "later": 2}


def test_the_weights_stay_under_twenty_megabytes():
    assert sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 20_000_000
