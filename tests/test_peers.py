"""The benchmark's peers act, and their passes are counted where they are spent."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import pytest
import torch

from benchmarks.judges.scorebook import Scorebook
from benchmarks.models.subject import Subject
from benchmarks.models.zoo import RECIPES
from benchmarks.peers.caches import TAYLORSEER, Cached
from benchmarks.peers.smoother import damped_trend, sample_with_corrected_gaps
from benchmarks.peers.spectrum import Chebyshev
from benchmarks.peers.stock import stock_method
from benchmarks.peers.taylorseer import Forecaster
from benchmarks.peers.tournament import unbeaten
from benchmarks.reports.curves import passes_to_reach
from benchmarks.reports.timing import LatentCount
from benchmarks.speed_up import cells, evening, jobs
from benchmarks.speed_up.cells import Cell
from benchmarks.speed_up.ours import on_job
from benchmarks.speed_up.peers import KALSEA, SPECTRUM, Forecast

SUBJECT = Subject(RECIPES["tuning-flow"], 3)
SEEDS = [1, 2]


def passes_and_images(render):
    with SUBJECT.counting() as rows:
        images = render()
    return sum(rows) / len(SEEDS), images


@pytest.mark.parametrize("cache", ["EasyCache", "LazyCache"])
def test_comfyuis_caches_change_nothing_at_threshold_0_and_skip_above_it(cache):
    plain = SUBJECT.render(*stock_method(SUBJECT, "euler/simple", 12), SEEDS)
    idle, busy = (Cached(cache, (threshold,), "euler/simple", 12) for threshold in (0, 0.5))
    passes, images = passes_and_images(lambda: idle.render(SUBJECT, SEEDS))
    assert passes == 24
    torch.testing.assert_close(images, plain, rtol=0, atol=1e-3)
    passes, images = passes_and_images(lambda: busy.render(SUBJECT, SEEDS))
    assert passes < 20
    assert 1e-3 < (images - plain).square().mean().sqrt() < 0.4


def test_taylorseer_runs_the_warm_up_and_then_every_third_step():
    cached = Cached("TaylorSeer", (3, 1), "euler/simple", 12)
    passes, _ = passes_and_images(lambda: cached.render(SUBJECT, SEEDS))
    assert passes == 2 * len([0, 1, 2, 5, 8, 11])


@pytest.mark.parametrize("order", [1, 2])
def test_the_forecast_is_that_of_diffusers(order):
    from diffusers.hooks.taylorseer_cache import TaylorSeerState

    ours, theirs = Forecaster(3, order), TaylorSeerState(torch.float32, order)
    for step, output in enumerate(torch.randn(11, 4, generator=torch.Generator().manual_seed(0))):
        theirs.current_step, real = step, step in (0, 1, 2, 5, 8)
        if real:
            theirs.update((output,))
        torch.testing.assert_close(
            ours(torch.clone, output), output if real else theirs.predict()[0]
        )


def test_a_setting_is_beaten_by_one_that_is_no_dearer_and_no_worse():
    assert unbeaten([(8, 0.2), (4, 0.9), (6, 0.9), (8, 0.1), (9, 0.3), (12, 0.05)]) == [1, 3, 5]


def test_passes_are_interpolated_on_a_power_law_and_never_extrapolated():
    curve = [(4, 4.0), (16, 0.25)]  # error = 64 / passes²
    assert passes_to_reach(curve, 1) == pytest.approx(8)
    assert passes_to_reach(curve, 9) == pytest.approx(4)
    assert passes_to_reach(curve, 0.2) == float("inf")


def test_the_chebyshev_forecast_follows_a_parabola_better_than_a_line_does():
    parabola = torch.linspace(-1, 1, 20)[:, None] ** 2
    curved, line = Chebyshev(20, 2, blend=1.0), Chebyshev(20, 2, blend=0.0)
    for step in range(0, 16, 3):
        curved.note(step, parabola[step]), line.note(step, parabola[step])
    assert abs(curved.at(19) - 1) < abs(line.at(19) - 1)


@pytest.mark.parametrize("tail", [0, 1])
@pytest.mark.parametrize("calls", [4, 7, 20])
def test_a_forecast_makes_its_calls_and_with_all_of_them_is_the_ordinary_render(calls, tail):
    cell, peer = Cell(SUBJECT.recipe, 3, "euler/simple"), Forecast(SPECTRUM, calls, tail=tail)
    passes, latents = passes_and_images(lambda: peer.render(cell, SEEDS))
    assert passes == 2 * calls
    assert torch.equal(latents, cell.subject.render(*cell.method(SEEDS), SEEDS)) == (calls == 20)


def test_each_render_of_the_evening_changes_one_thing_and_each_thing_changes_five_times():
    changes = [
        [name for name in vars(job) if name != "seed" and vars(job)[name] != vars(earlier)[name]]
        for earlier, job in pairwise(evening.jobs(SUBJECT.recipe))
    ]
    kinds = ["prompt", "steps", "pair", "cfg", "size", "denoise", "mask"]
    assert sorted(changes) == sorted([[kind] for kind in kinds] * 5)


def test_a_jobs_calls_are_counted_at_the_network(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_book", lambda recipe: Scorebook(recipe, tmp_path, range(0)))
    job = jobs.Job(recipe=SUBJECT.recipe, prompt=1, seed=1, cfg=3, pair="euler/simple", steps=12)
    off, fast = on_job(job, "off"), on_job(job, "fast")
    assert (off.calls, off.off, off.stated) == (12, 0, 0)
    assert fast.calls < 12 and fast.off > 0 and fast.stated > 0


def test_latents_are_counted_by_their_bytes():
    x = torch.zeros(1, 4, 8, 8)
    with LatentCount(x) as count:
        stack = torch.stack([x, x, x])
        views = [*stack, x[:], stack.flatten()]
        del stack, views
        x + 1
    assert count.peak == 3


def test_the_damped_trend_holds_and_joins_by_lines_or_goes_on_straight():
    outputs, times = {0: torch.tensor(1.0), 2: torch.tensor(3.0), 6: torch.tensor(7.0)}, range(9)
    assert damped_trend(outputs, 8, times, memory=1e-4) == pytest.approx(7, abs=1e-3)
    assert damped_trend(outputs, 8, times, memory=1e4) == pytest.approx(9, abs=1e-2)
    outputs[6] = torch.tensor(-1.0)
    assert damped_trend(outputs, 3, times, memory=1e-4) == pytest.approx(2, abs=1e-3)


def test_a_corrected_gap_is_integrated_again_but_its_real_call_saw_the_forecast():
    seen = []

    def model(x, step):
        seen.append(float(x))
        return torch.tensor(float(step))

    def add_up(answer):
        x = torch.tensor(0.0)
        for step in range(7):
            x = x + answer(x, step)
        return x

    held = partial(damped_trend, times=range(7), memory=1e-6)
    result = sample_with_corrected_gaps(add_up, model, {0, 3, 5}, lambda *_: (0, 1), held)
    assert seen == pytest.approx([0, 0 + 0 + 0, 0 + 1 + 2 + 3 + 3], abs=1e-3)
    assert result == pytest.approx(0 + 1 + 2 + 3 + 4 + 5 + 5, abs=1e-3)


@pytest.mark.parametrize("pair", ["uni_pc/simple", "euler_ancestral/simple"])
def test_correcting_the_gaps_costs_no_call_and_beats_the_same_forecast_without_it(pair):
    cell = Cell(SUBJECT.recipe, 3, pair)
    ordinary = cell.subject.render(*cell.method(SEEDS), SEEDS)
    holding = Forecast(TAYLORSEER, 7, of_prediction=True, order=0, memory=1e-3)
    passes, corrected = passes_and_images(lambda: replace(holding, name=KALSEA).render(cell, SEEDS))
    assert passes == 2 * 7
    assert (corrected - ordinary).norm() < (holding.render(cell, SEEDS) - ordinary).norm()
    torch.testing.assert_close(
        Forecast(KALSEA, 20).render(cell, SEEDS), ordinary, atol=1e-3, rtol=0
    )


def test_an_img2img_cell_redraws_its_originals_alike_with_and_without_the_host(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(cells, "SCORES", tmp_path)
    cell = Cell(SUBJECT.recipe, 1, "euler/simple", range(1, 3), denoise=0.3)
    subject = cell.subject
    hosted = subject.render_in_host(subject.patcher, *cell.method([2]), [2], 1)
    torch.testing.assert_close(hosted, cell.ordinary[1:], atol=1e-3, rtol=0)
    own, other = ((hosted - subject.originals([seed])).norm() for seed in (2, 1))
    assert 0 < own < other / 2
