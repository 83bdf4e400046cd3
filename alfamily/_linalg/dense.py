"""Dense derivatives, and one n-by-n Cholesky factorisation whatever the number of rows."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem.arrays import epsilon, finite_or_zero
from .._problem.problem import Point, Problem
from .interface import Algebra, Derivatives, NewtonSolver, NewtonStep, where_defined

_EXACT = lax.Precision.HIGHEST  # a GPU would otherwise round float32 products to ten bits


@dataclass(frozen=True)
class Dense(Algebra):
    name = "dense"

    def differentiate(self, problem: Problem, point: Point, *, second_order: bool) -> Derivatives:
        x, n = point.x, point.x.size
        objective, gradient = jax.value_and_grad(lambda x: problem.values(x)[0])(x)
        rows, jacobian = dense_jacobian(problem, x)
        if second_order:
            hessian = jax.jacfwd(jax.grad(problem.lagrangian))(x, point.y)
        else:
            hessian = jnp.zeros((n, n), x.dtype)
        fixed = problem.box.fixed
        gradient, jacobian = where_defined(fixed, gradient), where_defined(fixed[None], jacobian)
        return DenseDerivatives(objective, rows, gradient, jacobian, finite_or_zero(hessian))


def dense_jacobian(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The rows and their Jacobian, in whichever mode takes fewer passes."""

    def rows_and_pullback(x: Array) -> tuple[Array, Callable]:
        return jax.vjp(lambda x: problem.values(x)[1], x)

    rows, pullback = rows_and_pullback(x)
    if problem.n_rows <= x.size:
        return rows, jax.vmap(pullback)(jnp.eye(problem.n_rows, dtype=x.dtype))[0]
    # Going through `vjp` lets forward mode pass a function that has only a `custom_vjp`.
    return rows, jax.jacfwd(lambda x: rows_and_pullback(x)[0])(x)


@jax.tree_util.register_dataclass
@dataclass
class DenseDerivatives(Derivatives):
    objective: Array
    rows: Array
    gradient: Array
    jacobian: Array
    hessian: Array

    def push(self, v: Array) -> Array:
        return jnp.sum(self.jacobian * v[None], axis=1)

    def pull(self, w: Array) -> Array:
        return jnp.sum(self.jacobian * w[:, None], axis=0)

    def hessian_product(self, v: Array) -> Array:
        return jnp.sum(self.hessian * v[None], axis=1)

    def row_sizes(self, v: Array) -> Array:
        return jnp.max(jnp.abs(self.jacobian * v[None]), axis=1)

    def column_sizes(self, w: Array) -> Array:
        return jnp.max(jnp.abs(self.jacobian * w[:, None]), axis=0, initial=0)

    def hessian_sizes(self, v: Array) -> Array:
        return jnp.max(jnp.abs(self.hessian * v[None]), axis=1)

    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        matrix = jnp.matmul(self.jacobian.T * weights[None], self.jacobian, precision=_EXACT)
        if hessian:
            matrix += self.hessian
        # Raising the diagonal by its own rounding error keeps a semidefinite matrix factorable.
        on_diagonal = jnp.eye(diagonal.size, dtype=bool)
        raised = (matrix + diagonal[None]) * (1 + 4 * epsilon(diagonal))
        solve_condensed, definite = cholesky(jnp.where(on_diagonal, raised, matrix))

        def solve(a: Array, b: Array, accuracy: Array | float = 0) -> NewtonStep:
            dx = -solve_condensed(a + self.pull(weights * b))
            return NewtonStep(dx, weights * (self.push(dx) + b), definite)

        return solve


def cholesky(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """A function that solves with `matrix`, and whether the matrix is positive definite."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)

    def solve(rhs: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), rhs)

    return solve, jnp.isfinite(factor[-1, -1])
