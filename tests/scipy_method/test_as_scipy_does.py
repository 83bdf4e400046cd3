"""A program gets what it would get from SciPy, errors included."""

import math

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
