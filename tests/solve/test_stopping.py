import jax.numpy as jnp
import pytest

from alfamily._linalg.dense import Dense
from alfamily._problem.problem import Point, Scale
from alfamily._solve.termination.kkt_test import assess
from alfamily._solve.termination.rounding_limit import is_at_the_rounding_limit
from tests.problems import flat_problem


def verdict(x, y, unit=1.0, scale=1.0):
    """min unit·(x₀ + x₁) with x₀ >= 1 as a row, x₀ <= 5 as another, and x₁ >= 0 as a bound."""
    problem = flat_problem(
        lambda x: unit * jnp.sum(x),
        lambda x: jnp.array([1 - x[0], x[0] - 5]),
        2,
        n_ineq=2,
        bounds=(0, 9),
    )
    sizes = Scale(jnp.ones(2), jnp.asarray(1 / unit), jnp.ones(2))
    own = Scale(jnp.full(2, scale), jnp.asarray(scale), jnp.full(2, 1 / scale))
    problem, point = problem.scaled(own), own.from_user(Point(jnp.array(x), jnp.array(y)))
    here = Dense().differentiate(problem, point, second_order=True)
    return bool(assess(problem, sizes, point, here, jnp.asarray(1e-8)).converged)


@pytest.mark.parametrize("scale", [1.0, 2.0**-20, 2.0**20])
@pytest.mark.parametrize(
    ("x", "y", "passes"),
    [
        ([1.0, 0.0], [1.0, 0.0], True),
        ([1 - 5e-9, 5e-9], [1.0, 0.0], True),
        ([1 - 2e-8, 0.0], [1.0, 0.0], False),  # infeasible
        ([1.0, 0.0], [1 + 1e-7, 0.0], False),  # not stationary
        ([1.0, 1e-7], [1.0, 0.0], False),  # off the bound
        ([1 + 1e-7, 0.0], [1.0, 0.0], False),  # a multiplier on a slack row
        ([1.0, 0.0], [2.0, 1.0], False),
        ([1.0, 9.0], [1.0, 0.0], False),  # on the wrong bound
        ([jnp.nan, 0.0], [1.0, 0.0], False),
    ],
)
def test_the_verdict_is_on_the_users_problem_whatever_the_scale(x, y, passes, scale):
    assert verdict(x, y, scale=scale) is passes


def test_a_gradient_that_is_small_only_by_its_units_does_not_pass():
    assert not verdict([3.0, 3.0], [0.0, 0.0], unit=1e-12)
    assert verdict([1.0, 0.0], [1e-12, 0.0], unit=1e-12)


@pytest.mark.parametrize("steepness", [1.0, 1e4, 1e9])
@pytest.mark.slow
def test_a_steep_row_does_not_make_a_slope_look_like_rounding(steepness, dtype):
    """Along x₀ = x₁ the minimum is at (1, 1), however the row is scaled."""
    tol = jnp.asarray(1e-8 if dtype == jnp.float64 else 1e-4, dtype)

    def passes(x, curvature, steepness):
        def row(x):
            return steepness * (x[:1] - x[1:])

        point = Point(jnp.full(2, x, dtype), jnp.zeros(1, dtype))
        problem = flat_problem(lambda x: curvature * jnp.sum((x - 1) ** 2), row, 2, n_eq=1)
        problem = problem.scaled(scale := Scale.none(point))
        here = Dense().differentiate(problem, point, second_order=True)
        kkt = assess(problem, scale, point, here, tol)
        assert not kkt.converged
        return is_at_the_rounding_limit(problem, point, here, kkt, jnp.ones(2, dtype), tol)

    assert not passes(2.0, 1.0, steepness)
    epsilon = float(jnp.finfo(dtype).eps)
    assert passes(1 + 2 * epsilon, 1e3 * float(tol) / epsilon, 1.0)
