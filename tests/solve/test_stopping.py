import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from alfamily._linalg.dense import Dense
from alfamily._problem.problem import Point, Scale
from alfamily._solve.termination.correction import Effort, correction
from alfamily._solve.termination.kkt_test import assess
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
def test_the_targets_are_on_the_users_problem_whatever_the_scale(x, y, passes, scale):
    assert verdict(x, y, scale=scale) is passes


def test_a_gradient_that_is_small_only_by_its_units_does_not_pass():
    assert not verdict([3.0, 3.0], [0.0, 0.0], unit=1e-12)
    assert verdict([1.0, 0.0], [1e-12, 0.0], unit=1e-12)


def corrected(f, row, x, dtype):
    point = Point(jnp.asarray(x, dtype), jnp.zeros(1, dtype))
    problem = flat_problem(f, row, 2, n_eq=1).scaled(Scale.none(point))
    here = Dense().differentiate(problem, point, second_order=True)
    yes, no = jnp.asarray(True), jnp.asarray(False)
    effort = Effort(
        jnp.int32(0), jnp.zeros((), dtype), is_wanted=yes, is_quick=no, guesses=no, is_last=no
    )
    return correction(problem, point, here, effort)


@pytest.mark.parametrize("steepness", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("curvature", [1e-6, 1.0, 1e6])
def test_the_correction_of_a_quadratic_is_its_error_in_any_units(steepness, curvature, dtype):
    """Along x₀ = x₁ + 1 the minimum is at (1.5, 0.5), where the row bears the slope of f."""
    found = corrected(
        lambda x: curvature * jnp.sum((x - 1) ** 2),
        lambda x: steepness * (x[:1] - x[1:] - 1),
        [2.0, 3.0],
        dtype,
    )
    assert found.is_solved and found.is_resolved
    assert_allclose(found.point.x, [1.5, 0.5], rtol=jnp.finfo(dtype).eps ** 0.5)
    assert_allclose(found.point.y, -curvature / steepness, rtol=jnp.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("steepness", [1.0, 1e4, 1e9])
def test_a_steep_row_does_not_make_a_slope_look_like_rounding(steepness, dtype):
    """Along x₀ = x₁ the minimum is at (1, 1), however the row is scaled."""

    def from_(x, curvature, steepness):
        row = lambda x: steepness * (x[:1] - x[1:])
        return corrected(lambda x: curvature * jnp.sum((x - 1) ** 2), row, [x, x], dtype)

    epsilon, far = float(jnp.finfo(dtype).eps), from_(2.0, 1.0, steepness)
    assert far.is_solved and far.change > far.rounding
    assert_allclose(far.point.x, [1, 1], rtol=epsilon**0.5)
    near = from_(1 + 2 * epsilon, 1 / epsilon, 1.0)
    assert near.is_solved and near.change <= near.rounding


def test_rounding_is_not_magnified_along_a_valley_of_minima(dtype):
    """Every point of the circle is a minimum, and the row repeats that."""
    ring = lambda x: (x @ x - 1)[None]
    found = corrected(lambda x: ring(x)[0] ** 2 + jnp.sqrt(x @ x), ring, [0.6, 0.8], dtype)
    assert found.is_solved
    assert_allclose(found.point.x, [0.6, 0.8], atol=jnp.finfo(dtype).eps ** 0.5)
