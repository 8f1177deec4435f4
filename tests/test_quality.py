"""Our lead on the trained models. The seeds are not those that the docs report."""

import ast
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import torch

from benchmarks.judges.metrics import Features, frechet_distance, score
from benchmarks.judges.scorebook import Scorebook, converged_method, product_version
from benchmarks.models.subject import FITTED_CLASS, Subject, unfitted_class
from benchmarks.models.zoo import (
    GUIDANCE_DISTILLED,
    RECIPES,
    REPORTED,
    STEP_DISTILLED,
    VIDEO,
    WEIGHTS,
)
from benchmarks.ours import calibrate_on, optimized_method
from benchmarks.peers.stock import default_pair, stock_method
from benchmarks.tuning import speed_up, speed_up_surrogates
from benchmarks.tuning.calibration import CANDIDATES
from benchmarks.tuning.sweep import holders
from tools.hosts import ROOT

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


def distance(first, second):
    return float((first - second).square().mean().sqrt())


def euler(recipe, guidance, steps):
    subject = Subject(recipe, guidance)
    return subject.render(*stock_method(subject, "euler/simple", steps), SEEDS[:4])


def test_the_guidance_distilled_model_runs_at_cfg_1_as_its_teacher_does_at_3():
    teacher = RECIPES[GUIDANCE_DISTILLED.lesson.teacher]
    guided = euler(teacher, 3, 8)
    assert distance(euler(GUIDANCE_DISTILLED, 1, 8), guided) < 0.6 * distance(
        euler(teacher, 1, 8), guided
    )


def test_the_step_distilled_model_is_nearer_its_teachers_long_run_in_8_steps_than_the_teacher():
    long = euler(GUIDANCE_DISTILLED, 1, 32)
    assert distance(euler(STEP_DISTILLED, 1, 8), long) < 0.8 * distance(
        euler(GUIDANCE_DISTILLED, 1, 8), long
    )


def test_the_video_models_frames_drift_apart():
    assert Subject(VIDEO, 1).noise([0]).ndim == 5
    first, second, *_, last = euler(VIDEO, 1, 8).split(32, dim=3)
    assert 0.02 < distance(first, second) < 0.8 * distance(first, last)


def test_the_tools_import_nothing_from_the_benchmarks():
    for path in (ROOT / "tools").rglob("*.py"):
        for statement in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(statement, ast.Import | ast.ImportFrom):
                assert "benchmarks" not in ast.unparse(statement), path


@pytest.mark.parametrize("name", CANDIDATES)
def test_the_sweep_finds_each_constant_and_tries_its_present_value(name):
    assert getattr(holders(name)[0], name) in CANDIDATES[name]


@pytest.mark.parametrize(
    "name", [*speed_up.TRIALS, *(f"GUIDED.{field}" for field in speed_up_surrogates.SPREADS)]
)
def test_speed_ups_tuning_changes_each_constant_and_puts_it_back(name):
    present = speed_up.value_of(name)
    with speed_up.changed({name: 123}):
        assert speed_up.value_of(name) == 123
    assert speed_up.value_of(name) == present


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


@pytest.mark.parametrize("changed", ["sigmas/hosting/run.py", "nodes/identity/weights.py"])
def test_our_cached_scores_do_not_outlive_a_change_to_the_product(changed, tmp_path):
    for name in ("before", "after"):
        (path := tmp_path / name / changed).parent.mkdir(parents=True)
        path.write_text(name)
    assert product_version(tmp_path / "before") != product_version(tmp_path / "after")


@pytest.mark.parametrize("recipe", [REPORTED[0], VIDEO], ids=["classes", "words"])
def test_no_scored_image_has_the_prompt_that_is_fitted_on(recipe):
    fitted = recipe.context(torch.tensor([FITTED_CLASS]))[0]
    scored = recipe.context(torch.tensor([unfitted_class(seed) for seed in SEEDS]))
    assert not any(torch.equal(each, fitted) for each in scored)


def test_the_weights_stay_under_twenty_megabytes():
    assert sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 20_000_000
