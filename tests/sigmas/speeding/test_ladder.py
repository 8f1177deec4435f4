"""From recorded Euler runs to a shortcut for each number of calls, with no host."""

import numpy as np
import pytest
import torch

from optimized_sigmas.sigmas.learning.probe import Probe
from optimized_sigmas.sigmas.learning.recording import Trajectory
from optimized_sigmas.sigmas.legacy.shortcut import ShortcutRun
from optimized_sigmas.sigmas.speeding.ladder import learn
from optimized_sigmas.sigmas.speeding.lesson import Lesson, is_linear
from optimized_sigmas.sigmas.speeding.speed_up import VISIBLE, Pace
from support.mixture import Mixture, distance

SHAPE, STEPS = (2, 8, 8), 20
MODEL, PROBE = Mixture(SHAPE, flow=True), Probe((1, *SHAPE))


def euler(model, x, _=None, steps=STEPS, seen=None):
    sigmas = np.linspace(1, 0, steps + 1)
    for step in range(steps):
        denoised = model(x, torch.full((len(x),), sigmas[step]))
        if seen is not None:
            seen.append((x, denoised))
        x = torch.lerp(denoised, x, sigmas[step + 1] / sigmas[step])
    return x


def path(seed):
    sigmas, start, seen = np.linspace(1, 0, STEPS + 1), MODEL.start(1, 1, seed), []
    end = euler(MODEL, start, seen=seen)
    calls = zip([*seen, (end, seen[-1][1])], sigmas, strict=True)
    probes = [[PROBE(x), PROBE(denoised), PROBE(start * sigma)] for (x, denoised), sigma in calls]
    return Trajectory(sigmas, np.stack(probes, axis=1))


def learnt(windows=(), try_out=lambda _: None):
    lessons = [Lesson.of(path(seed), PROBE, 0) for seed in (1, 2)]
    return learn(lessons, True, windows, Pace(), try_out)


@pytest.mark.parametrize("calls", [4, 7, 10])
def test_on_other_noises_it_halves_the_error_of_as_few_steps(calls):
    start, shortcut = MODEL.start(8, 1, 9), Pace(calls=calls).rung(learnt()).shortcut
    ordinary, before = euler(MODEL, start), len(MODEL.sigmas)
    image = ShortcutRun(shortcut, True, None).sample(euler, MODEL, start, 0.0, None)
    assert len(MODEL.sigmas) - before == calls
    assert distance(image, ordinary) < distance(euler(MODEL, start, steps=calls), ordinary) / 2


def test_every_rung_keeps_a_call_in_every_range():
    rungs = learnt([(0.96, 0.94), (0.52, 0.48)]).rungs
    assert [rung.calls for rung in rungs] == list(range(3, STEPS))
    assert all({0, 1, 10} <= set(rung.shortcut.kept) for rung in rungs)


def test_a_try_out_that_lands_far_off_costs_calls_and_one_that_lands_near_saves_none():
    untried, near, far = (learnt(try_out=lambda _, e=e: e) for e in (None, 0.0, 2 * VISIBLE))
    assert not Pace().rung(untried).is_measured
    assert Pace().rung(near).is_measured
    assert [rung.error for rung in near.rungs] == [rung.error for rung in untried.rungs]
    assert Pace().rung(untried).calls == 10
    assert Pace().rung(far) is None or Pace().rung(far).calls > 10
    assert Pace(calls=10).rung(far).error == pytest.approx(2 * VISIBLE)


def test_a_state_that_no_sum_of_predictions_gives_is_not_linear():
    recorded = path(1)
    assert is_linear(recorded, 1e-3)
    recorded.probes[0, 5:] = np.tanh(recorded.probes[0, 5:])
    assert not is_linear(recorded, 1e-3)
