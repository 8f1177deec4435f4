import math

import pytest
import torch

from optimized_sigmas.sigmas import NoiseSchedule

SD15 = NoiseSchedule.named("sd15")


def assert_well_formed(sigmas, steps):
    assert sigmas.dtype == torch.float32
    assert sigmas.shape == (steps + 1,)
    assert sigmas[-1] == 0
    assert (sigmas.diff() < 0).all()


def test_a_table_is_the_same_in_either_direction_and_with_a_zero():
    table = torch.tensor(SD15.table.copy(), dtype=torch.float32)
    assert NoiseSchedule.from_sigmas(table.flip(0)) == SD15
    assert NoiseSchedule.from_sigmas([*table.tolist(), 0]) == SD15


@pytest.mark.parametrize(
    ("table", "flow", "message"),
    [
        ([], False, "empty"),
        ([1, 1, 0], False, "two different"),
        ([1, 3, 2], False, "not monotonic"),
        ([1, math.nan], False, "Value 2 .* is nan"),
        ([math.inf, 1], False, "finite"),
        ([1, -1], False, "not negative"),
        ([[1, 2], [3, 4]], False, "flat list"),
        ("sd15", False, "flat list"),
        ([14.6, 1], True, "at most 1"),
    ],
)
def test_bad_tables_say_what_is_wrong(table, flow, message):
    with pytest.raises(ValueError, match=message):
        NoiseSchedule.from_sigmas(table, flow)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'sd16'.*sd15, sdxl"):
        NoiseSchedule.named("sd16")
