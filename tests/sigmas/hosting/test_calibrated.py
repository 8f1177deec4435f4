"""Finding, calibrating and falling back, as every host gets them."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from optimized_sigmas.commands.cli import main
from optimized_sigmas.sigmas import Cache, NoiseSchedule, calibration_to_text
from optimized_sigmas.sigmas.hosting import calibrate_run, fall_back, use_given
from optimized_sigmas.sigmas.solvers.plans import Step
from optimized_sigmas.sigmas.steps.windows import Windows
from optimized_sigmas.sigmas.store import failures, paths
from optimized_sigmas.sigmas.store.catalogue import (
    list_stored,
    redo_stored,
    remove_stored,
)
from support.calibrations import SD15
from support.hosts import SHAPE, Host
from support.mixture import distance

FLOW = NoiseSchedule.named("sd3")
both_families = pytest.mark.parametrize("schedule", [SD15, FLOW], ids=["sd15", "flow"])


@pytest.fixture
def host(cache_folder):
    return Host(cache_folder)


def stored(host):
    return list_stored(Cache(host.folder))


def test_the_costs_that_the_manual_gives(host):
    assert host.cost() == 65
    assert host.but(prompt=1).cost() == 5
    assert host.but(cfg=10).cost() == 5
    assert host.but(lora=0.2).cost() == 5
    assert host.but(steps=6).cost() == 30
    assert host.but(steps=7, prompt=1).cost() == 40 + 5 * 7
    assert host.but(steps=20).cost() == 20
    assert host.but(cfg=3, batch=3).cost() == 35
    assert host.but(cfg=1.5, batch=2).cost() == 40


def test_each_run_calls_what_it_announced_from_the_top_down(host):
    first = host.render()
    assert len(host.runs) == 7
    for announced, called in host.runs:
        assert called == announced[:-1] == sorted(set(called), reverse=True)
    assert torch.equal(host.render(), first)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"cfg": 3}, "cfg changed from 7 to 3"),
        ({"steps": 4}, "steps changed from 5 to 4"),
        ({"sigmas": [3, 2, 1, 0.5, 0.2, 0]}, "the first sigma changed from 14.6 to 3"),
        ({"mask": torch.eye(8)}, "the latent has a mask"),
    ],
)
def test_the_user_is_told_why_how_many_calls_and_how_long(host, change, reason):
    host.render()
    host.told.clear()
    calls = host.but(**change).cost() - change.get("steps", 5)
    announced = re.match(f"Calibrating: at most (\\d+) calls. .* because {reason}", host.told[0])
    # Stored long runs may turn out to serve, and the last short run is left out of a lost check.
    assert int(announced[1]) - calls in (0, 5, 40, 44)
    assert " s left" in host.told[1]


def test_a_nearer_calibration_never_changes_an_image(host):
    host.render()
    between = host.but(cfg=10)
    image = between.render()
    assert host.but(cfg=11).cost() > 5
    between.but(run_options={"asked": True, "effort": "quick"}).render()
    assert len(stored(host)) == 3
    assert torch.equal(between.render(), image)


def test_the_dropdown_takes_a_nodes_calibration_if_it_has_used_no_other(host):
    host.render()
    by_node = host.but(cfg=7.5, run_options={"asked": True, "effort": "quick"}).decide()
    assert by_node.is_new
    assert host.but(cfg=7.5).decide().calibration == by_node.calibration
    assert host.decide().calibration != by_node.calibration


def test_above_twelve_steps_only_a_node_calibrates_and_the_dropdown_says_so_once(host):
    long = host.but(steps=14)
    assert (long.cost(), long.but(prompt=1).cost()) == (14, 14)
    (message,) = host.told
    assert "above 12 steps" in message
    by_node = long.but(run_options={"asked": True}).decide()
    assert long.decide().calibration == by_node.calibration is not None


def test_a_shift_that_follows_the_size_is_near_and_a_far_one_is_not(host):
    def cost(shift):
        return host.but(schedule=NoiseSchedule.named("flux", shift=shift)).cost()

    assert [cost(shift) for shift in (3.16, 3.05, 3.3, 8)] == [65, 5, 5, 65]


@both_families
def test_a_run_with_nearby_ends_reuses_the_calibration_and_stops_at_its_own(host, schedule):
    sigmas = schedule.table[[300, 400, 500, 600]]
    host.but(schedule=schedule, sigmas=sigmas).render()
    near = host.but(schedule=schedule, sigmas=schedule.table[[290, 400, 500, 615]], batch=8)
    assert near.cost() == 3
    first, last = near.run.sigmas[[0, -1]].tolist()
    x = near.start(first, 1)
    wrong_end = distance(
        near.mixture.solve(x, first, sigmas[-1]), near.mixture.solve(x, first, last)
    )
    assert distance(near.render(), near.mixture.solve(x, first, last)) < 0.3 * wrong_end


@both_families
def test_both_halves_of_a_split_run_are_calibrated_and_meet(host, schedule):
    sigmas = host.but(schedule=schedule, steps=6).run.sigmas.tolist()
    upper = host.but(schedule=schedule, sigmas=sigmas[:4])
    lower = upper.but(sigmas=sigmas[3:], latent=upper.render(), continues=True)
    assert lower.cost() <= 3 + 60
    assert upper.decide().solver.calls[-1] == lower.decide().solver.calls[0] == sigmas[3]

    def error(choose):
        first = upper.but(batch=8)
        second = lower.but(batch=8, latent=first.render(5, choose(first)))
        exact = first.mixture.solve(first.start(sigmas[0], 5), sigmas[0])
        return distance(second.render(5, choose(second)), exact)

    assert error(Host.decide) < 0.8 * error(lambda half: fall_back(half.run, "asked"))


@both_families
def test_a_masked_run_is_calibrated_and_its_covered_part_comes_back_unchanged(host, schedule):
    mask, latent = torch.zeros(SHAPE), torch.linspace(-2, 2, 128).reshape(1, *SHAPE)
    mask[..., 3:] = 1
    masked = host.but(schedule=schedule, steps=6, mask=mask, latent=latent)
    image, free = masked.render(), masked.render(1, fall_back(masked.run, "asked"))
    assert torch.equal(image[..., :3], latent[..., :3])
    long_run = masked.but(steps=200).render()
    assert distance(image, long_run) < 0.8 * distance(free, long_run)


@pytest.mark.parametrize("step", [0, 2, 4])
def test_a_range_that_simple_calls_in_is_never_stepped_over(host, step):
    def calls_inside(decision):
        return [s for s in decision.solver.calls[:-1].tolist() if window[1] <= s <= window[0]]

    window = float(host.run.sigmas[step]) * 1.001, float(host.run.sigmas[step]) / 1.001
    earlier = host.decide()
    if step == 0:
        lower = Step(14.0, earlier.calibration.plan[0].weights), *earlier.calibration.plan[1:]
        earlier = use_given(host.run, replace(earlier.calibration, plan=lower))
    assert not calls_inside(earlier)
    ranged = host.but(options={"windows": [window]})
    assert calls_inside(ranged.decide())
    assert ranged.decide().calibration == host.decide().calibration
    assert calls_inside(use_given(ranged.run, earlier.calibration))
    x = ranged.but(batch=8).start(float(host.run.sigmas[0]), 1)
    exact, eight = host.mixture.solve(x, host.run.sigmas[0]), ranged.but(batch=8)
    free = distance(eight.render(1, fall_back(eight.run, "asked")), exact)
    assert distance(eight.render(), exact) < 1.2 * free


@both_families
@pytest.mark.parametrize("order", [1, -1], ids=["rising", "falling"])
def test_a_grid_over_denoise_calibrates_twice_and_beats_the_free_pair(host, schedule, order):
    host = host.but(schedule=schedule)
    image = host.mixture.solve(host.start(schedule.sigma_max, 9), schedule.sigma_max).float()
    ratios = []
    for top in (700, 600, 500, 400, 300)[::order]:
        sigmas = [*schedule.table[np.linspace(top, 1000, 5, endpoint=False, dtype=int)], 0]
        cell = host.but(sigmas=sigmas, latent=image)
        decision, eight = cell.decide(), cell.but(batch=8)
        exact = host.mixture.solve(eight.start(sigmas[0], 1), sigmas[0])
        free = distance(eight.render(1, fall_back(eight.run, "asked")), exact)
        ratios.append(distance(eight.render(1, replace(decision, run=eight.run)), exact) / free)
    assert np.mean(ratios) < 0.8 and max(ratios) < 1.2
    assert len(stored(host)) == 2


def test_a_calibration_from_pure_noise_and_one_for_an_image_never_serve_each_other(host):
    partial = host.but(sigmas=[11, 4, 2, 1, 0.4, 0])
    assert partial.decide().is_new and host.decide().is_new
    assert host.but(sigmas=[3, 2, 1, 0.5, 0.2, 0]).decide().is_new


@given(st.integers(1, 12), st.lists(st.tuples(st.floats(0, 1), st.floats(0, 0.3)), max_size=8))
def test_any_set_of_ranges_is_met(steps, spans):
    simple = np.append(FLOW.table[np.arange(steps) * 1000 // steps], 0)
    ranges = [(top, top - length) for top, length in spans]
    calls = Windows.of(ranges, FLOW, simple).meet(np.geomspace(0.97, 0.02, steps), True)
    assert len(calls) == steps
    for high, low in ranges:
        if any(low + 1e-6 < sigma < high - 1e-6 for sigma in simple[:-1]):
            assert any(low - 1e-6 <= sigma <= high + 1e-6 for sigma in calls)


class Cancel(BaseException):
    pass


def failing_at(call, error):
    def fault(host, denoised):
        if host.calls == call and error is None:
            return denoised * torch.nan
        if host.calls == call:
            raise error
        return denoised

    return fault


@pytest.mark.parametrize("error", [Cancel(), torch.cuda.OutOfMemoryError("CUDA out of memory")])
def test_cancel_and_out_of_memory_stay_the_hosts_and_keep_the_finished_runs(host, error):
    with pytest.raises(type(error)):
        host.but(fault=failing_at(30, error)).render()
    assert not stored(host)
    assert host.cost() == 65 - 20


@pytest.mark.parametrize(
    ("error", "cause"), [(None, "returned NaN"), (IndexError("list"), "IndexError: list")]
)
def test_a_failure_gives_the_free_pair_stores_nothing_and_is_not_paid_twice(host, error, cause):
    image = host.but(fault=failing_at(30, error)).render()
    assert torch.equal(image, host.render(1, fall_back(host.run, "asked")))
    assert host.cost() == 5
    assert sum(cause in message for message in host.told) == 1
    assert [file.name[:8] for file in host.folder.rglob("*.*")] == ["failure-"]


@pytest.mark.parametrize("clear", ["command", "time"])
def test_a_failure_holds_for_its_own_setting_until_it_is_cleared_or_lapses(
    host, monkeypatch, clear
):
    host.but(fault=failing_at(3, None)).render()
    assert host.but(cfg=2).decide().is_new
    assert "optimized-sigmas cache clear" in host.decide().note
    if clear == "command":
        main(["cache", "clear"])
    else:
        monkeypatch.setattr(failures, "LAPSES_AFTER_SECONDS", 0)
    assert host.decide().is_new


def test_a_call_that_leaves_out_the_networks_layers_stops_the_calibration(host):
    network = torch.nn.Sequential(*(torch.nn.Linear(1, 1) for _ in range(10)))

    def skipping(host, denoised):
        (network if host.calls % 2 else network[:2])(torch.zeros(1))
        return denoised

    watched = host.but(options={"network": network}, fault=skipping)
    assert (watched.cost(), watched.cost()) == (2 + 5, 2 + 5)
    assert any("answers some model calls from earlier ones" in line for line in host.told)
    assert not list(host.folder.rglob("*.*"))
    assert host.decide().is_new
    assert not any(layer._forward_pre_hooks for layer in network)


def test_a_network_that_reads_the_prompt_once_in_each_run_is_no_step_cache(host):
    network = torch.nn.Sequential(*(torch.nn.Linear(1, 1) for _ in range(10)))

    def reading_once(host, denoised):
        (network if len(host.runs[-1][1]) == 1 else network[:5])(torch.zeros(1))
        return denoised

    watched = host.but(options={"network": network}, fault=reading_once)
    assert (watched.cost(), watched.cost()) == (65, 5)
    assert not [message for message in host.told if "earlier ones" in message]


def test_paths_are_bounded_may_be_damaged_and_are_never_shared(host, monkeypatch):
    shared = calibration_to_text(host.decide().calibration)
    files = list(host.folder.glob("paths/*"))
    assert len(shared) < files[0].stat().st_size / 5
    for file in files:
        file.write_bytes(b"damaged")
    assert host.but(steps=6).cost() == 30 + 40
    monkeypatch.setattr(paths, "MAX_TOTAL_BYTES", 2.5 * files[1].stat().st_size)
    host.but(cfg=2).render()
    assert len(list(host.folder.glob("paths/*"))) == 2
    assert host.but(cfg=2, steps=6).cost() == 30
    assert len(stored(host)) == 4


def test_a_calibration_that_is_done_again_stays_until_its_successor_is_stored(host):
    image, (entry,) = host.render(), stored(host)
    redo_stored(Cache(host.folder), entry.id)
    other = host.but(prompt=1)
    with pytest.raises(Cancel):
        other.but(fault=failing_at(host.calls + 3, Cancel())).render()
    assert [each.learnt for each in stored(host)] == [entry.learnt]
    assert (other.cost(), other.cost()) == (65, 5)
    assert len(stored(host)) == 1
    assert not torch.equal(host.render(), image)
    calibrate_run(host.run, host.trial, again=True)
    assert torch.equal(host.render(), image)


def test_removing_one_calibration_touches_nothing_else(host):
    host.render(), host.but(cfg=2).render()
    first, _ = stored(host)
    files = {path: path.read_bytes() for path in host.folder.rglob("*.*")}
    with pytest.raises(ValueError, match="by its id"):
        remove_stored(Cache(host.folder), "")
    assert main(["cache", "remove", first.id]) == 0
    del files[first.path]
    assert {path: path.read_bytes() for path in host.folder.rglob("*.*")} == files
    assert host.cost() == 25


def test_the_command_line_lists_by_name_and_marks_one_to_do_again(host, capsys):
    host.render()
    assert main(["cache", "redo", stored(host)[0].id[:6]]) == 0
    main(["cache", "list"])
    line = capsys.readouterr().out.splitlines()[-1]
    for fact in ("mixture, 5 steps, guidance 7, 20", "% less error", "to be done again"):
        assert fact in line


def test_calibrating_again_nearby_leaves_the_neighbours_image(host):
    image, nearby = host.render(), host.but(cfg=7.5, prompt=1)
    again = calibrate_run(nearby.run, nearby.trial, again=True)
    assert nearby.decide().calibration == again.calibration
    assert torch.equal(host.render(), image)
