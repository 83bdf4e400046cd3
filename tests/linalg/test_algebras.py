"""Each kind of linear algebra against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from alfamily._linalg.dense import Dense
from alfamily._linalg.interface import holding
from alfamily._linalg.krylov import conjugate_gradients
from alfamily._linalg.matrix_free import MatrixFree
from alfamily._linalg.portable_sparse import PortableSparse
from alfamily._linalg.sparse import Sparse
from alfamily._linalg.sparse_rows import SparseRows
from alfamily._problem.problem import Point
from alfamily._problem.tracing.sparsity import Sparsity
from tests.problems import flat_problem

N = 24
ALGEBRAS = {
    "dense": lambda _: Dense(),
    "sparse": lambda problem: Sparse(Sparsity(problem, True, np.inf)),
    "portable": lambda problem: PortableSparse(Sparsity(problem, True, np.inf)),
    "matrix_free": lambda _: MatrixFree(),
    "sparse_rows": lambda problem: SparseRows(Sparse(Sparsity(problem, False, np.inf))),
}


@pytest.mark.parametrize("m", [0, 3, 30])
@pytest.mark.parametrize("name", ALGEBRAS)
def test_products_and_the_newton_step(name, m):
    random = np.random.default_rng(m)
    columns, x, y = random.integers(N, size=(2, m)), random.normal(size=N), random.normal(size=m)
    problem = flat_problem(
        lambda x: jnp.sum(x[1:] * x[:-1]),
        lambda x: x[columns[0]] ** 2 + 3 * x[columns[1]],
        N,
        n_eq=m,
    )
    problem = type(problem)(problem.functions, [], problem.box)
    first, second = np.eye(N)[columns]
    jacobian = 2 * first * x[None] + 3 * second
    hessian = np.eye(N, k=1) + np.eye(N, k=-1) + np.diag(2 * y @ first)
    here = ALGEBRAS[name](problem).differentiate(
        problem, Point(jnp.array(x), jnp.array(y)), second_order=True
    )

    a, b, weights = random.normal(size=N), random.normal(size=m), 10 ** random.uniform(-2, 4, m)
    assert_allclose(here.jvp(jnp.array(a)), jacobian @ a)
    assert_allclose(here.vjp(jnp.array(b)), b @ jacobian)
    assert_allclose(here.hessian_product(jnp.array(a)), hessian @ a)

    diagonal = holding(np.arange(N) == 5, jnp.full(N, 15.0))
    step = here.factor(diagonal, jnp.array(weights))(jnp.array(a), jnp.array(b))
    matrix = hessian + np.diag(diagonal) + jacobian.T @ (weights[:, None] * jacobian)
    dx = -np.linalg.solve(matrix, a + (weights * b) @ jacobian)
    assert step.definite and abs(step.dx[5]) < 1e-30
    assert_allclose(step.dx, dx, atol=1e-7)
    assert_allclose(step.dy, weights * (jacobian @ dx + b), rtol=1e-5, atol=1e-5)
    assert not here.factor(jnp.full(N, 0.01), jnp.full(m, 1e-3))(
        jnp.array(a), jnp.array(b)
    ).definite


def test_conjugate_gradients_report_negative_curvature():
    diagonal = jnp.array([1.0, 2, 3])
    solution, definite = conjugate_gradients(
        lambda v: diagonal * v, lambda v: v, jnp.ones(3), 1e-12
    )
    assert definite
    assert_allclose(solution, 1 / diagonal)
    assert not conjugate_gradients(lambda v: (diagonal - 1.5) * v, lambda v: v, jnp.ones(3), 1e-12)[
        1
    ]
