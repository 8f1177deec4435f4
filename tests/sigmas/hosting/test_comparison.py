import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from optimized_sigmas.sigmas.hosting.comparison import (
    Score,
    moved_to,
    scheduled_between,
    times_as_fast,
    verdict,
)


def linear(steps):
    return torch.linspace(1, 0, steps + 1)


@pytest.mark.parametrize(("first", "last"), [(1, 0), (0.5, 0), (0.37, 0), (1, 0.875), (0.9, 0.2)])
def test_part_of_an_even_schedule_is_even_between_the_ends(first, last):
    expected = torch.linspace(first, last, 5)
    torch.testing.assert_close(scheduled_between(linear, first, last, 4), expected)


def test_moved_sigmas_keep_their_end_and_their_spacing_in_log_sigma():
    moved = moved_to(torch.tensor([4.0, 2, 1, 0]), 9)
    torch.testing.assert_close(moved, torch.tensor([9.0, 3, 1, 0]))


@given(st.floats(1e-3, 2), st.floats(0, 0.9), st.integers(1, 30))
def test_sigmas_for_any_range_fall_from_its_start(first, share, steps):
    for sigmas in (
        scheduled_between(linear, first, first * share, steps),
        moved_to(linear(steps), first),
    ):
        assert sigmas[0] == torch.tensor(first) and len(sigmas) == steps + 1
        assert (sigmas.diff() < 0).all()


@pytest.mark.parametrize(
    ("error", "passes", "outcome"),
    [
        (0.5, 10, "Ours won"),
        (1.0, 10, "Ours won"),
        (0.5, 40, "Ours won"),
        (1.0, 40, "A draw"),
        (2.0, 10, "Ours is cheaper but further off"),
        (0.5, 50, "Ours is closer but dearer"),
        (2.0, 40, "Ours lost"),
        (1.0, 50, "Ours lost"),
    ],
)
def test_the_verdict_weighs_error_and_cost(error, passes, outcome):
    ours, yours = Score(error, passes), Score(1.0, 40)
    assert verdict(ours, yours, "yours") == (
        f"{outcome}: {error:.2f} times the error of yours, in {passes} passes against 40"
    )


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(5, "Twice as fast"), (6, "1.7 times as fast"), (10.2, "As fast"), (13, "1.3 times as slow")],
)
def test_a_time_is_worded_against_the_usual_one(seconds, words):
    assert times_as_fast(seconds, 10) == words
