"""The steps that test an answer leave no trace of the barrier in x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import alfamily as al

# Projected on x <= 1. The barrier alone errs by √μ at those that are near 1.
TARGET = np.array([2, 1.001, 1.00001, 1, 0.99999, 0.999, 0])
LIMITS = {"rows": {"ineq": lambda x: x - 1}, "bounds": {"bounds": (None, 1)}}


def tolerance(dtype):
    return 1e-4 if dtype == np.float32 else 1e-8


def projection(target, **options):
    return al.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.zeros_like(target), **options)


@pytest.mark.parametrize("linear_algebra", ["dense", "sparse", "matrix_free"])
@pytest.mark.parametrize("kind", LIMITS)
def test_constraints_that_are_only_just_active_or_inactive(kind, linear_algebra, dtype):
    found = projection(jnp.asarray(TARGET, dtype), linear_algebra=linear_algebra, **LIMITS[kind])
    assert found.success
    assert_allclose(found.x, np.minimum(TARGET, 1), rtol=0, atol=tolerance(dtype) / 5)


def test_random_programmes_whose_answers_are_planted(dtype):
    random, n, m = np.random.default_rng(0), 12, 20
    for _ in range(20):
        root, rows, x = (
            random.normal(size=(n, n)),
            random.normal(size=(m, n)),
            random.normal(size=n),
        )
        hessian, is_active = root @ root.T / n + np.eye(n), np.arange(m) < 6
        sizes = random.uniform(0.1, 1, m)  # of the multipliers, and of the slacks
        sizes[4:8] = 10 ** random.uniform(-5, -2, 4)
        q, limits = -hessian @ x - rows.T @ (is_active * sizes), rows @ x + ~is_active * sizes
        found = al.minimize(
            lambda x, hessian, q, *_: x @ hessian @ x / 2 + q @ x,
            jnp.zeros(n, dtype),
            ineq=lambda x, *data: data[2] @ x - data[3],
            args=tuple(jnp.asarray(a, dtype) for a in (hessian, q, rows, limits)),
        )
        assert found.success
        assert_allclose(found.x, x, rtol=0, atol=tolerance(dtype))


def test_the_value_is_the_same_with_a_gradient(dtype):
    def total(target):
        x = projection(target, **LIMITS["rows"]).x
        return jnp.sum(x), x

    target = jnp.asarray(TARGET, dtype)
    with_gradient = jax.jit(jax.grad(total, has_aux=True))(target)[1]
    assert_array_equal(with_gradient, jax.jit(total)(target)[1])
    assert_allclose(with_gradient, total(target)[1], rtol=0, atol=tolerance(dtype) / 5)


def test_a_tie_keeps_its_centre(dtype):
    found = al.minimize(
        lambda x: x[0] + x[1] + 2 * x[2] + x[3] ** 2,
        jnp.full(4, 0.3, dtype),
        eq=lambda x: x[:3].sum() - 1,
        bounds=(0, None),
    )
    assert found.success and found.x[2] == 0 and found.x[3] < tolerance(dtype) / 5
    assert_allclose(found.x[:2], 0.5, atol=1e-3)


def test_it_goes_back_from_a_bound_where_the_slope_is_infinite(dtype):
    found = al.minimize(
        lambda x: jnp.sum(x * jnp.log(x) + 40 * x), jnp.ones(1, dtype), bounds=(0, 2)
    )
    assert found.success and 0 < found.x[0] < tolerance(dtype)


def test_a_point_that_passes_at_the_last_step_is_a_success(dtype):
    solve = lambda **given: projection(jnp.asarray(TARGET, dtype), **LIMITS["rows"], **given)
    steps = int(solve().stats.steps)
    successes = [bool(solve(max_steps=most).success) for most in range(steps + 1)]
    assert successes == sorted(successes) and successes[-1]


@pytest.mark.parametrize("gap", [0.0, 1.0, 3.0])
def test_a_row_whose_variables_are_all_on_their_bounds_costs_no_restart(gap, dtype):
    """As the first state of a plan is, once the plant has reached a limit."""
    now = 0.7 * (1 - gap * np.finfo(dtype).eps)
    found = al.minimize(
        lambda x, _: jnp.sum((x - 2) ** 2),
        jnp.zeros(2),
        eq=lambda x, now: x[0] - now,
        bounds=(-1, 0.7),
        args=(now,),
    )
    assert found.success and found.stats.gradient_evaluations <= found.stats.steps + 8
    assert_allclose(found.x, 0.7, rtol=tolerance(dtype))
    assert_allclose(found.multipliers.eq + found.multipliers.upper[0], 2.6, rtol=1e-3)
