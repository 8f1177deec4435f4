import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.interpolate import lagrange

from optimized_sigmas.sigmas.solvers.polynomials import polynomial_weights, step_orders

gap_lists = st.lists(st.floats(0.02, 3), min_size=1, max_size=6).map(np.array)


def taylor(nodes, values):
    """The paper's Remark 1, with u = 0 at nodes[0]."""
    terms = [values[0]]
    if len(nodes) > 1:
        terms.append((values[0] - values[1]) / -nodes[1])
    if len(nodes) > 2:
        near, far = -nodes[1], nodes[1] - nodes[2]
        terms.append(
            values[0] / (near * (near + far))
            - values[1] / (near * far)
            + values[2] / (far * (near + far))
        )
    return np.polynomial.Polynomial(terms)


@pytest.mark.parametrize(("name", "polynomial"), [("lagrange", lagrange), ("taylor", taylor)])
@given(gaps=gap_lists, order=st.integers(1, 3))
def test_weights_agree_with_quadrature(name, polynomial, gaps, order):
    orders = step_orders(order, len(gaps), lower_at_end=False)
    weights = polynomial_weights(gaps, orders, name)
    lambdas = np.append(0, gaps.cumsum())
    for step, used in enumerate(orders):
        nodes = lambdas[step::-1][:used] - lambdas[step]
        for back, unit in enumerate(np.eye(used)):
            basis, h = polynomial(nodes, unit), gaps[step]
            expected = quad(lambda u, basis=basis, h=h: np.exp(u - h) * basis(u), 0, h)[0]
            assert weights[back, step] == pytest.approx(expected, rel=1e-7, abs=1e-9)
        assert not weights[used:, step].any()


def test_orders_rise_at_the_start_and_fall_at_the_end():
    assert step_orders(3, 6).tolist() == [1, 2, 3, 3, 2, 1]
    assert step_orders((3, 3, 1, 3), 4).tolist() == [1, 2, 1, 3]
