"""Dense derivatives, and one n-by-n Cholesky factorisation whatever the number of rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.arrays import all_finite, epsilon, finite_or_zero
from .._problem.problem import Point, Problem
from .correction import FullCorrection
from .interface import Algebra, Derivatives, NewtonSolver, NewtonStep, where_defined
from .quasi_newton import FullModel, Model

Factorise = Callable[[Array], Callable[[Array], tuple[Array, Array]]]
"""For a matrix, a function that gives a solution, and whether the matrix is positive definite."""


def cholesky(matrix: Array) -> Callable[[Array], tuple[Array, Array]]:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    is_definite = jnp.isfinite(factor[-1, -1])
    return lambda rhs: (jax.scipy.linalg.cho_solve((factor, True), rhs), is_definite)


@dataclass(frozen=True)
class Dense(Algebra):
    name = "dense"
    factorise: Factorise = cholesky

    def differentiate(self, problem: Problem, point: Point, *, second_order: bool) -> Derivatives:
        """The functions run once: every derivative comes from one linearisation."""
        x, n, m = point.x, point.x.size, problem.n_rows

        def slope(x: Array) -> tuple[Array, tuple]:
            values, linear = jax.linearize(problem.values, x)
            weights = jnp.ones_like(values[0]), point.y
            return jax.linear_transpose(linear, x)(weights)[0], (values, linear)

        if second_order:
            hessian, ((objective, rows), linear) = jax.jacfwd(slope, has_aux=True)(x)
            # It is symmetric, so each product may stay the row that it is in memory.
            hessian = lax.optimization_barrier(hessian.T)  # or XLA sums it anew for each use below
        else:
            (objective, rows), linear = jax.linearize(problem.values, x)
            hessian = jnp.zeros((n, n), x.dtype)
        (gradient,) = jax.linear_transpose(lambda v: linear(v)[0], x)(jnp.ones_like(objective))
        if m > n and problem.functions.has_forward:
            jacobian = jax.vmap(lambda v: linear(v)[1], out_axes=1)(jnp.eye(n, dtype=x.dtype))
        else:
            vjp = jax.linear_transpose(lambda v: linear(v)[1], x)
            (jacobian,) = jax.vmap(vjp)(jnp.eye(m, dtype=x.dtype))
        fixed = problem.box.fixed
        gradient, jacobian = where_defined(fixed, gradient), where_defined(fixed[None], jacobian)
        return DenseDerivatives(
            objective, rows, gradient, jacobian, finite_or_zero(hessian), all_finite(hessian), self
        )

    def blank_model(self, n: int, dtype: Any) -> Model:
        return FullModel.of_size(n, dtype)

    def blank_correction(self, n: int, dtype: Any) -> Model:
        return FullCorrection.of_size(n, dtype)


@jax.tree_util.register_dataclass
@dataclass
class DenseDerivatives(Derivatives):
    objective: Array
    rows: Array
    gradient: Array
    jacobian: Array
    hessian: Array
    is_finite: Array
    algebra: Dense = field(default=Dense(), metadata={"static": True})

    def has_finite_hessian(self) -> Array:
        return self.is_finite

    def jvp(self, v: Array) -> Array:
        return jnp.sum(self.jacobian * v[None], axis=1)

    def vjp(self, w: Array) -> Array:
        return jnp.sum(self.jacobian * w[:, None], axis=0)

    def hessian_product(self, v: Array) -> Array:
        return jnp.sum(self.hessian * v[None], axis=1)

    def row_sizes(self, v: Array) -> Array:
        return jnp.max(jnp.abs(self.jacobian * v[None]), axis=1)

    def column_sizes(self, w: Array) -> Array:
        return jnp.max(jnp.abs(self.jacobian * w[:, None]), axis=0, initial=0)

    def hessian_sizes(self, v: Array) -> Array:
        return jnp.max(jnp.abs(self.hessian * v[None]), axis=1)

    def hessian_diagonal(self, x: Array) -> Array:
        return jnp.abs(self.hessian[np.diag_indices(x.size)])

    def with_model(self, model: Any) -> Derivatives:
        return replace(self, hessian=self.hessian + model.matrix)

    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        weighted = jnp.sqrt(weights)[:, None] * self.jacobian
        matrix = weighted.T @ weighted  # in this form, only one triangle need be computed
        if hessian:
            matrix += self.hessian
        # Raising the diagonal by its own rounding error keeps a semidefinite matrix factorable.
        on_diagonal = jnp.eye(diagonal.size, dtype=bool)
        raised = (matrix + diagonal[None]) * (1 + 4 * epsilon(diagonal))
        solve_condensed = self.algebra.factorise(jnp.where(on_diagonal, raised, matrix))

        def solve(a: Array, b: Array, accuracy: Array | float = 0, **_: bool) -> NewtonStep:
            dx, definite = solve_condensed(-(a + self.vjp(weights * b)))
            return NewtonStep(dx, weights * (self.jvp(dx) + b), definite)

        return solve
