"""Each formula that we corrected, failing as it was printed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._methods.generalized_quadratic import PHI
from alfamily._methods.multiplier import Iteration, Parameters
from alfamily._methods.piecewise_ncp import four_piece
from tests.problems import flat_problem, one_step

ONE = jnp.ones(1)


def test_phi_3_as_printed_breaks_the_papers_assumption():
    a = jnp.asarray(0.5)
    assert a ** (2 + a) < a <= PHI["quadratic"](a)


def test_phi_4_as_printed_has_a_kink_that_erases_the_multiplier():
    printed = al.GeneralizedQuadratic(lambda a: jnp.where(a >= 0, a**3 + a, -(a**2)))
    just_inside = (-1e-9 * ONE, 2 * ONE, 10 * ONE)
    assert printed.multiplier_rule(*just_inside) < 1e-6
    assert_allclose(al.GeneralizedQuadratic("cubic").multiplier_rule(*just_inside), 2)


def test_the_printed_penalty_grows_only_linearly_while_progress_stalls():
    method, printed, ours = al.GeneralizedQuadratic(), ONE, Parameters(ONE, ONE, jnp.ones(()))
    for count in range(1, 11):
        stalled = Iteration(jnp.asarray(count), ONE, ONE, ONE, ONE, np.array([True]))
        printed, ours = (
            method.penalty_rule(printed, stalled),
            method._next_parameters(ours, stalled),
        )
    assert printed == 11 and ours.penalty > 1e6


def test_the_four_piece_function_is_zero_only_at_complementary_pairs():
    a, b = np.meshgrid(*[np.linspace(-2, 2, 9)] * 2)
    assert np.array_equal(four_piece(a, b) == 0, (a >= 0) & (b >= 0) & (a * b == 0))


def test_the_printed_update_of_piecewise_ncp_goes_negative_or_takes_a_fifth_of_the_step():
    method, multiplier, penalty = al.PiecewiseNCP(), ONE, 10 * ONE
    assert multiplier + penalty * -ONE < 0 == method.multiplier_rule(-ONE, multiplier, penalty)
    step = method.multiplier_rule(1e-7 * ONE, multiplier, penalty) - multiplier
    assert_allclose(penalty * 1e-7 / step, 1 / 5, rtol=1e-4)


def test_the_printed_term_of_pattern_search_ncp_rewards_a_violation():
    def printed(g, multiplier=1.0, penalty=10.0):
        t = penalty * g
        psi = (multiplier - t) * jnp.sqrt(multiplier**2 + t**2) - t**2 - multiplier**2
        return ((psi + multiplier**2) ** 2 - multiplier**4) / (2 * penalty)

    assert jax.grad(printed)(0.0) < 0
    assert_allclose(al.PatternSearchNCP().multiplier_rule(0 * ONE, ONE, 10 * ONE), 1)
    t, r = 2.0, np.sqrt(5)  # equation 21
    assert_allclose(
        al.PatternSearchNCP().multiplier_rule(0.2 * ONE, ONE, 10 * ONE), (1 + t / r) * (r + t)
    )
    assert (1 - t) * r - t**2 < 0  # equation 15 asks for the square root of this


@pytest.mark.parametrize("ours", [al.PiecewiseNCP, al.PatternSearchNCP])
@pytest.mark.slow
def test_a_weight_of_one_on_the_gradient_term_multiplies_the_error_by_the_curvature(ours):
    class Printed(ours):
        def gradient_weight(self, penalty):
            return 1.0

    problem = flat_problem(lambda x: 5 * x[0] ** 2 / 2, lambda x: 1 - x, 1, n_ineq=1)  # λ = 5

    def error_factor(method):
        state = one_step(
            method(penalty=1e3, inner=al.NewtonCG()),
            problem,
            [1],
            [5.01],
            tolerance=jnp.asarray(1e-12),
        )
        return (state.parameters.multipliers[0] - 5) / 0.01

    assert_allclose(error_factor(Printed), -5, rtol=0.05)
    assert abs(error_factor(ours)) < 0.01
