"""One step of each method on min x²/2 with x >= 1 or x = 1, against values worked out on paper."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._methods.multiplier import Iteration
from tests.problems import flat_problem, one_step

AT_LEAST_ONE = flat_problem(lambda x: x[0] ** 2 / 2, lambda x: 1 - x, 1, n_ineq=1)
EXACTLY_ONE = flat_problem(lambda x: x[0] ** 2 / 2, lambda x: x - 1, 1, n_eq=1)


def outer_step(method, multiplier):
    state = one_step(method, AT_LEAST_ONE, [0], [multiplier], tolerance=jnp.asarray(1e-12))
    return state.point.x[0], state.parameters.multipliers[0]


def test_primal_dual():
    # With σ = 0.1 and no δ: (1 + 10) dx = 10, and dy = 10 (dx - 1).
    state = one_step(al.PrimalDual(), EXACTLY_ONE, [0], [0])
    assert_allclose([state.point.x[0], state.point.y[0]], [10 / 11, -10 / 11])


def test_phr():
    # x = 10 (1 - x), and then λ = 10 (1 - x).
    assert_allclose(outer_step(al.PHR(), 0), [10 / 11, 10 / 11])


def test_generalized_quadratic():
    # With a = g = 1 - x and c = 1: x = (a² + a)(2a + 1), so 2a³ + 3a² + 2a - 1 = 0.
    a = max(root.real for root in np.roots([2, 3, 2, -1]))
    assert_allclose(outer_step(al.GeneralizedQuadratic(penalty=1.0), 0), [1 - a, 1 - a])


def test_the_nonmonotone_penalty_rule():
    def rule(violation):
        values, y = jnp.array([violation, 0.0]), jnp.array([2.0, 1.0])
        iteration = Iteration(jnp.asarray(2), values, y, values, values, np.array([True, False]))
        return al.GeneralizedQuadratic().penalty_rule(jnp.full(2, 50.0), iteration)

    assert_allclose(rule(0.2), 50)  # within 1/2², so it is kept
    assert_allclose(rule(0.3), 3 * 2.0**2)  # (k + 1)·Σλ², which is lower


def test_piecewise_ncp():
    # C = 1 and λ = 0 give the term 8g², and w = 1 adds x²/2: 2x = 16 (1 - x). Then λ = 16g.
    assert_allclose(outer_step(al.PiecewiseNCP(penalty=1.0, multiplier=0), 0), [8 / 9, 16 / 9])


def test_pattern_search_ncp():
    # γ = 1 and λ = 0 give the term 2g², and w = 1 adds x²/2: 2x = 4 (1 - x). Then λ = 4g.
    assert_allclose(outer_step(al.PatternSearchNCP(penalty=1.0, multiplier=0), 0), [2 / 3, 4 / 3])


def test_regularized_newton():
    # σ = 10 and G = -10, so p = 1 and (1 + 10 + 1) d = 10. The model is exact, so ν falls by 4.
    state = one_step(al.RegularizedNewton(), EXACTLY_ONE, [0], [0])
    assert_allclose([state.point.x[0], state.nu, state.penalty], [5 / 6, 0.25, 10])


def test_smoothed_sip():
    # While g > 0 the exponential smoothing gives c = g + ε. With ρ = 1: x = 1.1 - x, and λ = c.
    assert_allclose(outer_step(al.SmoothedSIP("exponential", penalty=1.0), 0), [0.55, 0.55])
