import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import METHODS, WAYS, compilations, name_of, solve_from
from tests.solve.kinked import KINKED, N, data

CASES = [data(seed) for seed in range(6)]


@functools.cache
def least(name):
    return [KINKED[name].least(*case) for case in CASES]


@pytest.mark.parametrize("name", KINKED)
@pytest.mark.slow
def test_a_seeded_family(name, dtype):
    args = tuple(np.array(each, dtype) for each in zip(*CASES, strict=True))
    problem = KINKED[name]
    found = al.sweep(problem.f, jnp.zeros(N), args=args, **problem.rest, max_seconds=1e4)
    assert found.success.all() and all("on a kink" in each.message for each in found)
    assert_allclose(found.fun, least(name), rtol=5e-4 if dtype == np.float32 else 1e-7)
    own = [problem.f(x, *case) for x, *case in zip(found.x, *args, strict=True)]
    assert_allclose(found.fun, own, rtol=20 * np.finfo(dtype).eps)


def shrink(x, unit=1.0):
    """Its answers are (0, 2) near there, on a kink, and (100, 2), off it."""
    u = x / unit
    return jnp.minimum(jnp.abs(u[0]) + u[0] / 2, (u[0] - 100) ** 2) + (u[1] - 2) ** 2


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_every_back_end_on_a_kink_and_off_it(way):
    on, off = solve_from(way, shrink, [[1.0, 0], [101.0, 0]])
    assert on.success and off.success and "kink" in on.message and "kink" not in off.message
    assert_allclose([on.x, off.x], [[0, 2], [100, 2]], atol=1e-7)


@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_every_method(method):
    solution = al.minimize(shrink, [1, 0], ineq=lambda x: x[1] - 1, method=method)
    assert solution.success
    assert_allclose(solution.x, [0, 1], atol=1e-6)


@pytest.mark.slow
def test_without_second_derivatives_and_in_any_units(dtype):
    for unit in ([1.0, 1.0], [1e-4, 1e3], [1e4, 1e-3]):
        unit = jnp.array(unit)
        solution = al.minimize(shrink, unit, args=(unit,), hessian="bfgs")
        assert solution.success
        assert_allclose(solution.x / unit, [0, 2], atol=3e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
def test_a_kink_in_an_equality_is_met_by_the_users_own_values(dtype):
    diamond = lambda x: jnp.sum(jnp.abs(x)) - 1
    f = lambda x: jnp.sum((x - jnp.array([3, 0.5, -0.2])) ** 2)
    solution = al.minimize(f, jnp.ones(3), eq=diamond)
    assert solution.success and abs(diamond(solution.x)) <= solution.tol
    assert_allclose(solution.x, [1, 0, 0], atol=3 * solution.tol)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.slow
def test_a_kink_at_the_top_is_no_answer(hessian, dtype):
    """At the start the two sides tie, and JAX gives the mean of their slopes: zero."""
    solution = al.minimize(lambda x: jnp.minimum((x - 1) ** 2, (x + 1) ** 2), 0.0, hessian=hessian)
    assert solution.success and abs(abs(solution.x) - 1) < 1e-3


@pytest.mark.slow
def test_a_small_feasible_set_is_not_rounded_away_and_an_empty_one_is_infeasible():
    def solve(radius):
        cap = lambda x: jnp.sum(jnp.abs(x - 1)) - radius
        return al.minimize(lambda x: jnp.sum(jnp.arange(3) * x), jnp.zeros(3), ineq=cap)

    for radius in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5):
        assert (found := solve(radius)).success and abs(found.fun - (3 - 2 * radius)) < 1e-7
    assert solve(-1.0).status == al.Status.INFEASIBLE


def test_a_jump_is_no_success():
    solution = al.minimize(lambda x: jnp.where(x > 0, x, 1 - x) + jnp.abs(x), 1.0)
    assert solution.status == al.Status.STALLED and solution.fun < 1e-4


@pytest.mark.slow
def test_a_guard_costs_no_step_and_no_compilation():
    def cost(guard):
        f = lambda x: jnp.sum(x - 3 * jnp.log(guard(x))) + jnp.hypot(*x)
        with compilations() as seen:
            return al.minimize(f, [1, 5], bounds=(0.1, None)).stats.steps, len(seen)

    cost(lambda x: 2 * x)
    assert cost(lambda x: jnp.maximum(x, 1e-9)) == cost(lambda x: x)


@pytest.mark.slow
def test_under_jit_the_derivative_is_nan_on_a_kink_and_right_off_it():
    def answer(centre):
        solution = al.minimize(lambda x: jnp.abs(x) + (x - centre) ** 2 / 2, 2.0)
        return solution.x, solution

    slopes, found = jax.jit(jax.vmap(jax.grad(answer, has_aux=True)))(jnp.array([0.5, 3.0]))
    assert found.success.all()
    assert_allclose([found.x, slopes], [[0, 2], [np.nan, 1]], atol=1e-7)


@pytest.mark.parametrize("algebra", ["sparse", "matrix_free"])
@pytest.mark.slow
def test_a_large_problem(algebra):
    wanted = 3 * np.sin(np.arange(400))
    f = lambda x: jnp.sum((x - wanted) ** 2 / 2 + jnp.abs(x))
    solution = al.minimize(f, jnp.ones(400), linear_algebra=algebra)
    assert solution.success and solution.stats.linear_algebra == algebra
    assert_allclose(solution.x, wanted - np.clip(wanted, -1, 1), atol=1e-6)
