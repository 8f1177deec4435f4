import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from optimized_sigmas.sigmas import resample_sigmas


@pytest.mark.parametrize(
    ("sigmas", "flow", "expected"),
    [
        ([16, 1, 0], False, [16, 8, 4, 2, 1, 0]),
        ([16, 8, 4, 2, 1, 0], False, [16, 4, 1, 0]),
        ([16, 1], False, [16, 4, 1]),
        ([1, 16], False, [1, 4, 16]),
        ([16, 4, 4, 1, 0], False, [16, 4, 1, 0]),
        ([16, 4, 1, 0], False, [16, 0]),
        ([16, 0], False, [16, 8, 0]),
        ([0.9, 0.5], True, [0.9, 0.75, 0.5]),  # odds of 9, 3 and 1
        ([1, 0.9, 0.5, 0], True, [1, 0.95, 0.9, 0.75, 0.5, 0]),
    ],
)
def test_sigmas_are_interpolated_in_lambda(sigmas, flow, expected):
    assert resample_sigmas(sigmas, len(expected) - 1, flow).tolist() == pytest.approx(expected)


@given(
    levels=st.sets(st.integers(0, 100), min_size=2, max_size=12),
    steps=st.integers(1, 300),
    flow=st.booleans(),
)
def test_both_ends_stay_and_the_rest_fall(levels, steps, flow):
    sigmas = torch.tensor(sorted(levels, reverse=True)) / 100
    result = resample_sigmas(sigmas, steps, flow)
    assert len(result) == steps + 1
    assert torch.equal(result[[0, -1]], sigmas[[0, -1]])
    assert (result.diff() < 0).all()
    assert torch.equal(resample_sigmas(sigmas, len(sigmas) - 1, flow), sigmas)


@pytest.mark.parametrize(
    ("sigmas", "message"),
    [
        ([], "two different"),
        ([1, 1], "two different"),
        ([1, 2, 0], "only fall"),
        ([1, 0.9999999], "too close"),
    ],
)
def test_what_has_no_curve_is_refused(sigmas, message):
    with pytest.raises(ValueError, match=message):
        resample_sigmas(sigmas, 50)
