"""No unit, and no rounding at the start, may change a verdict."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import gamma

import alfamily as al


def bowl(x, *_):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize("epoch", [1e5, 1e7, 1.6e9])
def test_a_steep_variable_does_not_loosen_the_test_for_a_shallow_one(epoch, dtype):
    t = epoch * (1 + np.arange(40) / 2000)
    y = 20 + 500 * (t / epoch - 1) + np.random.default_rng(0).normal(size=40)
    least = np.polyfit(t / epoch - 1, y, 1, full=True)[1][0]
    solution = al.minimize(
        lambda p, t, y: jnp.sum((p[0] + p[1] * t - y) ** 2),
        jnp.zeros(2),
        bounds=([-np.inf, 0], None),
        args=(t.astype(dtype), y.astype(dtype)),
    )
    assert solution.success
    assert_allclose(solution.fun, least, rtol=1e-3)


def test_rounding_inside_a_likelihood_does_not_hide_its_answer(dtype):
    sample = np.random.default_rng(1).gamma(900, 1 / 700, 150)

    def f(p, sample):
        terms = p[0] * jnp.log(p[1]) - gammaln(p[0]) + (p[0] - 1) * jnp.log(sample) - p[1] * sample
        return -jnp.sum(terms)

    solution = al.minimize(f, jnp.ones(2), bounds=(0, None), args=(sample.astype(dtype),))
    shape, _, scale = gamma.fit(sample, floc=0)
    assert solution.success
    assert_allclose(solution.x, [shape, 1 / scale], rtol=1e-2 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("method", [al.PrimalDual(), al.PHR()], ids=["PrimalDual", "PHR"])
def test_no_success_on_a_plateau_above_a_feasible_start(method, dtype):
    """The barrier, or a long first step, throws x out of a narrow well."""

    def well(x, depth):
        return -depth * jnp.exp(-jnp.sum(((x - 0.02) / 0.01) ** 2))

    for depth in (1e-2, 1.0, 100.0):
        for start in ([0.004, 0.004], [0.01, 0.04], [0.001, 0.02]):
            start = jnp.array(start)
            solution = al.minimize(well, start, bounds=(0, 10), args=(depth,), method=method)
            assert solution.fun <= well(start, depth)
            assert not solution.success or solution.fun < -0.99 * depth


def on_the_curve(x, residual):
    return x[0] + 0.3 * jnp.tanh(x[1]) + residual


@pytest.mark.parametrize("start", [0.0, 1e-17, -3e-30])
@pytest.mark.parametrize("residual", [0.0, -5e-18, 0.1 + 0.2 - 0.3, 1e-9])
def test_a_start_or_a_residual_that_is_zero_but_for_rounding(start, residual, dtype):
    least = minimize_scalar(lambda b: (0.3 * np.tanh(b) + 1) ** 2 + (b - 1) ** 2).fun
    solution = al.minimize(bowl, jnp.full(2, start), eq=on_the_curve, args=(residual,))
    assert solution.success and solution.stats.steps <= 15
    assert_allclose(solution.fun, least, rtol=1e-3 if dtype == np.float32 else 1e-7)


@pytest.mark.parametrize("width", [0.03, 0.05, 0.1])
def test_a_semi_infinite_bump_that_is_all_but_zero_at_the_first_nodes(width, dtype):
    def above(x, t, width):
        return jnp.exp(-(((t - 0.37) / width) ** 2)) - x[0] - x[1] * t

    solution = al.minimize(
        lambda x, _: x[0] + 0.37 * x[1] + x[1] ** 2,
        jnp.zeros(2),
        semi_infinite=al.SemiInfinite(above, 0, 1),
        args=(width,),
    )
    assert solution.success
    assert_allclose(solution.fun, 1, atol=1e-3)


def test_a_tiny_start_does_not_make_a_distant_answer_unbounded_or_infeasible(dtype):
    far = al.minimize(lambda x: jnp.sum((x - 1e3) ** 2), jnp.full(2, 1e-15))
    beyond = al.minimize(bowl, jnp.full(2, 1e-15), ineq=lambda x: 50 - x)
    assert far.success and beyond.success
    assert_allclose([*far.x, *beyond.x], [1e3, 1e3, 50, 50], rtol=1e-3)


def test_many_variables_that_start_at_zero_keep_one_unit_though_some_slopes_are_tiny(dtype):
    """With uneven units, a model of this Hessian, a multiple of I, needs ten times the steps."""
    centre = np.random.default_rng(0).normal(size=4000)
    solution = al.minimize(
        lambda x, centre: jnp.mean((x - centre) ** 2),
        jnp.zeros(centre.size),
        ineq=lambda x, _: jnp.mean(x**2) - 0.25,
        args=(jnp.asarray(centre),),
        hessian="bfgs",
    )
    assert solution.success and solution.stats.steps <= 20
    assert_allclose(solution.fun, (np.sqrt(np.mean(centre**2)) - 0.5) ** 2, rtol=1e-4)


def test_a_row_that_x_cannot_change_has_no_multiplier_and_spoils_no_warm_start(dtype):
    def rows(x, rounding):
        return jnp.array([x[0] + x[1] - 1, rounding])

    first = al.minimize(bowl, jnp.zeros(2), ineq=rows, args=(1e-17,))
    again = al.minimize(bowl, jnp.zeros(2), ineq=rows, args=(-1e-17,), warm_start=first)
    assert first.success and again.success and again.stats.steps <= 3
    assert_allclose(first.multipliers.ineq, [1, 0], atol=1e-3)


def test_a_row_is_met_to_its_own_rounding_where_tol_is_finer(dtype):
    """No sum of these two numbers is within `tol` of the total."""
    eps, tol = np.finfo(dtype).eps, 1e-4 if dtype == np.float32 else 1e-8
    size = 2.0 ** np.ceil(np.log2(4 * tol / eps))

    def total(x):
        return (x[0] + x[1] - 2.5 * size) - size * eps

    solution = al.minimize(lambda x: x @ x / size, jnp.array([size, 2 * size]), eq=total)
    assert solution.success and tol < solution.residuals.feasibility <= size * eps
    assert "own rounding" in solution.message
    assert_allclose(solution.x, 1.25 * size, rtol=1e-3)
