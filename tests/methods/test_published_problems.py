import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from benchmarks.published import EXAMPLE_31, EXAMPLE_32, FINITE
from tests.problems import (
    HS71,
    HS71_FUN,
    HS71_START,
    HS71_X,
    HS71_Y,
    METHODS,
    WAYS,
    hs71,
    name_of,
    solve_from,
)


def assert_reaches_the_answer(problem, method):
    options = problem.constraints | {"method": method, "tol": 1e-6}
    for solution in solve_from("host", problem.f, problem.starts, **options):
        assert solution.success
        assert_allclose(solution.fun, problem.fun, rtol=1e-5, atol=1e-5)
        assert_allclose(solution.x, problem.x, atol=1e-3)
    return solution


def slow_unless_an_example(problem):
    is_example = problem is EXAMPLE_31 or problem is EXAMPLE_32
    return pytest.param(problem, marks=() if is_example else pytest.mark.slow)


@pytest.mark.parametrize("problem", [slow_unless_an_example(p) for p in FINITE], ids=name_of)
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_on_every_problem(problem, method):
    y = assert_reaches_the_answer(problem, method).multipliers
    if problem is EXAMPLE_31:
        assert_allclose([y.ineq, y.eq], [1.172, 0], atol=2e-3)
    if problem is EXAMPLE_32:
        assert_allclose([*y.ineq, y.eq], [1, 0, 2], atol=1e-3)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("method", METHODS, ids=name_of)
@pytest.mark.slow
def test_every_method_under_every_back_end(method, way):
    """With a slack row added, hs71 has every kind of multiplier. The values are IPOPT's."""
    constraints = HS71 | {"ineq": lambda x: jnp.stack([HS71["ineq"](x), jnp.sum(x) - 15])}
    starts = [HS71_START, [1.5, 4, 4, 1.5]]
    for solution in solve_from(way, hs71, starts, **constraints, method=method, tol=1e-6):
        assert solution.success
        assert_allclose(solution.fun, HS71_FUN, rtol=1e-5)
        assert_allclose(solution.x, HS71_X, atol=1e-4)
        for kind, expected in (HS71_Y | {"ineq": [HS71_Y["ineq"], 0]}).items():
            assert_allclose(getattr(solution.multipliers, kind), expected, atol=1e-3)


@pytest.mark.parametrize("phi", ["linear", "exponential", "cubic", lambda a: 2 * a + a**3])
def test_each_phi(phi):
    assert_reaches_the_answer(EXAMPLE_32, al.GeneralizedQuadratic(phi))
