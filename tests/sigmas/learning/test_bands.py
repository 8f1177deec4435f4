import numpy as np
import pytest

from optimized_sigmas.sigmas.learning.bands import Bands


def test_a_short_quiet_part_counts_as_much_as_a_long_loud_one():
    counts, squares = np.array([900.0, 100, 10]), np.array([9000.0, 50, 0.01])
    bands = Bands.of(squares, counts, np.array([0, 0, 1]), flow=True)
    shares = bands.weights(0.0)[0] ** 2 * squares / counts.sum()
    assert [shares[:2].sum(), shares[2]] == pytest.approx([0.5, 0.5], rel=1e-2)
