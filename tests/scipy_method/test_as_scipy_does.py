"""A program gets what it would get from SciPy, errors included."""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize, rosen

import alfamily as al


def solve(f, x0, **options):
    return minimize(f, x0, method=al.scipy_method, **options)


@pytest.mark.parametrize("n", [2, 31])
def test_a_function_that_catches_errors(n):
    def f(x):
        try:
            return math.exp(x[0]) - 2 * x[0] + np.sum((x[1:] - 1) ** 2)
        except Exception:
            return 1e10

    assert_allclose(solve(f, np.full(n, 3.0)).x, [math.log(2), *np.ones(n - 1)], atol=1e-5)


@pytest.mark.parametrize("n", [2, 31])
def test_an_index_past_the_end_raises(n):
    with pytest.raises(IndexError):
        solve(lambda x: x[n] ** 2, np.zeros(n))
    with pytest.raises(IndexError):
        solve(lambda x: x @ x, np.zeros(n), constraints={"type": "eq", "fun": lambda x: x[n]})


def test_the_counts_are_the_calls():
    values, slopes = [], []

    def f(x):
        values.append(x)
        return float(x @ x)

    def jac(x):
        slopes.append(x)
        return 2 * x

    assert solve(f, [1.0, 2.0]).nfev == len(values)
    values.clear()
    result = solve(f, [1.0, 2.0], jac=jac)
    assert (result.nfev, result.njev) == (len(values), len(slopes))


def test_a_function_may_write_to_its_argument():
    def f(x):
        x -= 1
        return x @ x

    assert_allclose(solve(f, [4.0, 5.0]).x, 1, atol=1e-7)


def test_the_answer_is_on_its_bounds_and_constraints_at_a_loose_tolerance():
    line = {"type": "ineq", "fun": lambda x: x[1] + x[2] - 3}
    bounds = [(np.array([2]), np.array([3])), (None, None), (None, None)]
    result = solve(lambda x: np.sum(x**2), [2.5, 4, 1], bounds=bounds, constraints=line, tol=1e-3)
    assert result.x[0] == 2
    assert_allclose(result.x[1:], 1.5, atol=1e-8)


def test_differences_find_a_variables_unit():
    result = solve(lambda x: float(rosen(x * [1e6, 1])), [0.0, 0.0])
    assert result.success
    assert_allclose(result.x * [1e6, 1], 1, atol=1e-4)


def test_the_inequalities_of_a_mixed_constraint_come_last_as_in_slsqp():
    """Each multiplier is twice its limit."""
    mixed = LinearConstraint([[1, 0, 0], [0, 1, 0]], [1, 2], [1, np.inf])
    rows = [mixed, LinearConstraint([[0, 0, 1]], 3)]
    found = minimize(lambda x: x @ x, np.full(3, 5.0), constraints=rows, method=al.scipy_method)
    assert_allclose(found.multipliers, [2, 6, 4], atol=1e-6)


def test_constraints_in_an_array_a_scalar_hessian_and_no_limit_on_iterations():
    limits = np.append(*({"type": "ineq", "fun": lambda x, k=k: -x[k]} for k in (0, 1)))
    assert_allclose(
        solve(lambda x: np.sum((x - 1) ** 2), [-1.0, -2], constraints=limits).x, 0, atol=1e-8
    )
    given = dict(jac=lambda x: 2 * (x - 1), hess=lambda _: 2.0, options={"maxiter": np.inf})
    assert_allclose(solve(lambda x: (x[0] - 1) ** 2, [0.0], **given).x, 1)


@pytest.mark.parametrize("form", ["alone", "jac", "jac=True"])
def test_a_function_that_draws_from_a_key(form, dtype):
    """In float64 the same key draws other numbers."""
    target = lambda: jax.random.normal(jax.random.key(0), (2,))
    f = lambda x: jnp.sum((x - target()) ** 2)
    given = {"alone": (f, None), "jac": (f, jax.grad(f)), "jac=True": (jax.value_and_grad(f), True)}
    found = solve(given[form][0], [0.0, 0.0], jac=given[form][1])
    assert found.success and found.fun == f(found.x)
    assert_allclose(found.x, target(), atol=1e-3)


def test_differences_are_refused_where_only_float32_gives_the_function():
    f = lambda x: float(jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2))
    with jax.enable_x64(False), pytest.raises(ValueError, match="Give its jac"):
        solve(f, [0.0, 0.0])


def test_a_function_with_a_float32_loop():
    with jax.enable_x64(False):
        first = jnp.ones(1)
        f = lambda x: (jax.lax.fori_loop(0, 3, lambda _, y: y * x, first)[0] - 8) ** 2
        assert_allclose(solve(f, [1.5], jac=jax.grad(f)).x, 2, atol=1e-4)


def test_a_jax_function_gets_float64_where_that_only_rounds_less():
    with jax.enable_x64(False):
        row = {"type": "eq", "fun": lambda x: 1e4 * jnp.sum(x) - 1e4 / 3}
        found = solve(lambda x: jnp.sum(x**2 - 2 * x + 1), [1 / 3, 0], constraints=row)
    assert_allclose(found.x, 1 / 6, rtol=1e-9)


def test_a_trace_that_is_right_only_at_the_start():
    def f(x):
        own = x.copy()
        operator.imul(own, 1000)  # in place, unless it is traced
        return ((own - 5) ** 2).sum()

    found = solve(f, np.zeros(31))
    assert found.success and found.fun == f(found.x)
    assert_allclose(found.x, 0.005, atol=1e-8)


def test_a_jac_that_autodiff_would_not_give():
    f = lambda x: np.round(((x - 1) ** 2).sum(), 12)
    assert_allclose(solve(f, np.zeros(31), jac=lambda x: 2 * (x - 1)).x, 1, atol=1e-6)
