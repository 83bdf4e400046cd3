import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._inner.pattern_search import search_line
from alfamily._problem.box import Box
from benchmarks.published import EXAMPLE_32
from tests.problems import name_of


@pytest.mark.parametrize(
    "solver",
    [al.NewtonCG(), al.LBFGS(), al.PatternSearch(), al.OptaxSolver(optax.adam(0.05), 20_000)],
    ids=name_of,
)
def test_bounded_least_squares_against_scipy(solver):
    @jax.jit
    def solve(A, b):
        box = Box(jnp.array([[-0.3], [0.4]]) * jnp.ones((1, 6)))
        return solver.minimize(
            lambda x: jnp.sum((A @ x - b) ** 2), box, jnp.zeros(6), jnp.full(6, 1e-8)
        ).x

    for seed in range(10):
        random = np.random.default_rng(seed)
        A, b = random.normal(size=(9, 6)), 2 * random.normal(size=9)
        assert_allclose(
            solve(A, b),
            scipy.optimize.lsq_linear(A, b, (-0.3, 0.4), "bvls", tol=1e-13).x,
            atol=1e-6,
        )


def test_one_line_search_lands_on_the_vertex_of_a_parabola():
    box, x = Box(jnp.array([[-9.0], [9.0]])), jnp.zeros(1)
    line = search_line(
        lambda x: (x[0] - 1) ** 2, box, x, jnp.asarray(1.0), jnp.ones(1), jnp.asarray(0.5)
    )
    assert_allclose([line.x[0], line.value, line.slope], [1, 0, -2], atol=1e-12)


@pytest.mark.parametrize(
    "inner",
    [optax.adam(1e-2), optax.sgd(1e-2, momentum=0.9), optax.lbfgs()],
    ids=["adam", "sgd", "lbfgs"],
)
@pytest.mark.slow
def test_any_optax_optimiser_serves(inner):
    solution = al.minimize(
        EXAMPLE_32.f,
        EXAMPLE_32.starts[0],
        **EXAMPLE_32.constraints,
        method=al.PHR(inner=inner),
        tol=1e-6,
    )
    assert solution.success
    assert_allclose(solution.x, EXAMPLE_32.x, atol=1e-4)


def test_lbfgs_needs_first_derivatives_only():
    @jax.custom_vjp
    def square(x):
        return x @ x

    def slope(x, cotangent):  # a callback cannot be differentiated again
        return (cotangent * jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="sequential"),)

    square.defvjp(lambda x: (x @ x, x), slope)
    solution = al.minimize(
        square, [3, 1], eq=lambda x: x[0] + x[1] - 2, method=al.PHR(inner=al.LBFGS())
    )
    assert solution.success and solution.stats.hessian_evaluations == 0
    assert_allclose(solution.x, 1, atol=1e-7)


def test_the_pattern_search_takes_no_derivative_while_it_searches():
    derivatives = []

    @jax.custom_jvp
    def square(x):
        return x @ x

    @square.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda: derivatives.append(1))
        return square(*primals), 2 * primals[0] @ tangents[0]

    solution = al.minimize(
        square,
        [3, 1],
        eq=lambda x: x[0] + 2 * x[1] - 5,
        method=al.PHR(inner=al.PatternSearch()),
        tol=1e-6,
    )
    jax.effects_barrier()
    assert_allclose(solution.x, [1, 2], atol=1e-5)
    # The stopping test differentiates f and the rows once each, between the searches.
    stats = solution.stats
    assert 0 < len(derivatives) <= 2 * stats.gradient_evaluations <= 2 * (stats.steps + 4)
    assert stats.function_evaluations > 10 * stats.gradient_evaluations


def test_an_optimiser_whose_state_holds_a_random_key(dtype):
    method = al.PHR(inner=optax.noisy_sgd(1e-2, eta=1e-12, key=0))
    found = al.minimize(
        lambda x: jnp.sum((x - 1) ** 2),
        jnp.zeros(2),
        ineq=lambda x: x @ x - 1,
        method=method,
        tol=1e-3,
    )
    assert found.success and np.allclose(found.x, 0.5**0.5, atol=1e-2)
