import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import alfamily as al
from benchmarks.large import deblur, is_certified


def on_simplex(target, total):
    """The projection, by the classical sorting algorithm."""
    levels = (np.cumsum(np.sort(target)[::-1]) - total) / np.arange(1, target.size + 1)
    return np.maximum(target - levels.max(), 0)


def project(target, total, **options):
    return al.minimize(
        lambda x, *_: jnp.sum((x - target) ** 2) / 2,
        jnp.ones(target.size),
        eq=lambda x, total: jnp.sum(x) - total,
        bounds=(0, None),
        args=(total,),
        **options,
    )


@pytest.mark.parametrize(
    ("options", "path"),
    [
        ({}, "sparse"),
        ({"linear_algebra": "matrix_free"}, "matrix_free"),
        ({"method": al.PHR()}, "matrix_free"),
        ({"method": al.RegularizedNewton(), "linear_algebra": "matrix_free"}, "matrix_free"),
    ],
)
@pytest.mark.slow
def test_a_dense_row_with_its_derivative(options, path):
    target = np.random.default_rng(0).normal(size=20_000)

    def solved(total):
        # The entries nearest to their bound are accurate to about the square root of tol.
        solution = project(target, total, tol=1e-9, **options)
        return solution.multipliers.eq, solution

    slope, solution = jax.jit(jax.grad(solved, has_aux=True))(5000.0)
    expected = on_simplex(target, 5000)
    assert solution.success and solution.stats.linear_algebra == path
    assert_allclose(solution.x, expected, atol=1e-4)
    assert_allclose(slope, -1 / np.count_nonzero(expected), rtol=1e-3)


@pytest.mark.slow
def test_a_dense_hessian_goes_matrix_free():
    problem = deblur(4000)
    solution = al.minimize(problem.f, problem.x0, **problem.options())
    assert solution.success and solution.stats.linear_algebra == "matrix_free"
    assert is_certified(
        problem, np.asarray(solution.x), np.r_[solution.multipliers.ineq, solution.multipliers.eq]
    )


def test_a_discretised_control_problem_against_its_closed_form():
    """min ∫ (y² + u²)/2 with y' = u and y(0) = 1 has the value tanh(1)/2."""
    steps = 2000

    def cost(p):
        return (jnp.mean(((p["y"][1:] + p["y"][:-1]) / 2) ** 2) + jnp.mean(p["u"] ** 2)) / 2

    solution = al.minimize(
        cost,
        {"y": jnp.zeros(steps + 1), "u": jnp.zeros(steps)},
        eq=lambda p: (p["y"][0] - 1, jnp.diff(p["y"]) - p["u"] / steps),
    )
    assert solution.success and solution.stats.linear_algebra == "sparse"
    assert_allclose(solution.fun, np.tanh(1) / 2, atol=1e-5)


@pytest.mark.parametrize("path", ["sparse", "matrix_free"])
def test_a_saddle_point_is_left_without_a_dense_matrix(path):
    solution = al.minimize(
        lambda x: jnp.sum(x[1:] ** 2) + (x[0] ** 2 - 1) ** 2, np.zeros(500), linear_algebra=path
    )
    assert solution.success and solution.fun < 1e-12


def test_many_constraints_on_few_variables_stay_dense():
    normals = np.random.default_rng(0).normal(size=(20_000, 10))
    normals = np.vstack([normals / np.linalg.norm(normals, axis=1, keepdims=True), np.eye(10)[:1]])
    solution = al.minimize(
        lambda x, A: jnp.sum((x - 2 * jnp.eye(10)[0]) ** 2),
        np.zeros(10),
        ineq=lambda x, A: A @ x - 1,
        args=(normals,),
    )
    assert solution.stats.linear_algebra == "dense"
    assert_allclose(solution.x, np.eye(10)[0], atol=1e-5)


def test_a_failure_on_the_matrix_free_path_names_the_sparse_one():
    solution = project(np.linspace(-1, 1, 5000), 10.0, max_steps=1, linear_algebra="matrix_free")
    assert 'linear_algebra="sparse"' in solution.message


def test_a_dense_hessian_on_a_long_chain():
    """With x0 = 0 and steps u, the cost (Σx - 1)² + |u|² is least where u is along the weights."""
    n = 2000
    weights = np.arange(n, 0, -1) / n**1.5

    solution = al.minimize(
        lambda p: (jnp.sum(p[0]) / n**1.5 - 1) ** 2 + jnp.sum(p[1] ** 2),
        (np.zeros(n), np.zeros(n)),
        eq=lambda p: jnp.diff(p[0], prepend=0.0) - p[1],
        max_steps=40,
    )
    assert solution.success and solution.stats.linear_algebra == "matrix_free"
    assert_allclose(solution.x[1], weights / (1 + weights @ weights), atol=1e-6)


def test_a_random_key_in_args_does_not_upset_the_analysis():
    def f(x, key):
        return jnp.sum((x - jax.random.normal(key, x.shape)) ** 2)

    solution = al.minimize(f, np.zeros(300), args=(jax.random.key(0),))
    assert_allclose(solution.x, jax.random.normal(jax.random.key(0), (300,)), atol=1e-7)


@pytest.mark.parametrize("store", [BCOO.fromdense, np.asarray], ids=["BCOO", "dense"])
def test_a_constant_matrix_with_few_entries_is_sparse(store):
    random = np.random.default_rng(0)
    matrix = np.eye(100, 300) + random.normal(size=(100, 300)) * (random.random((100, 300)) < 0.01)
    stored = store(matrix)
    solution = al.minimize(lambda x: x @ x, np.zeros(300), eq=lambda x: stored @ x - 1)
    assert solution.stats.linear_algebra == "sparse"
    assert_allclose(solution.x, np.linalg.lstsq(matrix, np.ones(100))[0], atol=1e-7)
