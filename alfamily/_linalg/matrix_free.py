"""Derivatives as products alone, and Newton systems by conjugate gradients.

Memory is a fixed number of vectors. The barrier and the penalty are what make the system
ill-conditioned, so the preconditioner holds both: the barrier's diagonal exactly, and a few rows
exactly, as a low-rank term. For the Hessian and any further rows it has a diagonal from probes.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem.arrays import epsilon
from .._problem.problem import Point, Problem
from .dense import cholesky
from .interface import Algebra, Derivatives, NewtonSolver, NewtonStep, where_defined
from .krylov import conjugate_gradients
from .products import ProductHessian, hessian_at, probed, smoothed

MOST_EXACT_ROWS = 16  # each costs a vector of memory, and a product in every iteration


@dataclass(frozen=True)
class MatrixFree(Algebra):
    name = "matrix_free"
    has_entries = False

    def differentiate(self, problem: Problem, point: Point, *, second_order: bool) -> Derivatives:
        return ProductDerivatives(problem, point, second_order)


class ProductDerivatives(ProductHessian):
    def __init__(self, problem: Problem, point: Point, second_order: bool) -> None:
        x, self._fixed = point.x, problem.box.fixed
        (self.objective, self.rows), linear = jax.linearize(problem.values, x)
        (gradient,) = jax.linear_transpose(lambda v: linear(v)[0], x)(jnp.ones((), x.dtype))
        self.gradient = where_defined(self._fixed, gradient)
        self._pullback = jax.linear_transpose(lambda v: linear(v)[1], x)
        self._pushforward = jax.linear_transpose(self._pullback, self.rows)
        self.take_hessian(hessian_at(problem, point) if second_order else jnp.zeros_like)
        self._jacobian = None
        # With reverse mode alone, J v takes the whole of J.
        functions = problem.functions
        if problem.n_rows <= MOST_EXACT_ROWS or not (functions.has_forward or functions.has_second):
            self._jacobian = jax.vmap(self._by_autodiff)(jnp.eye(problem.n_rows, dtype=x.dtype))

    def _by_autodiff(self, w: Array) -> Array:
        return where_defined(self._fixed, self._pullback(w)[0])

    def jvp(self, v: Array) -> Array:
        return self._pushforward((v,))[0] if self._jacobian is None else self._jacobian @ v

    def vjp(self, w: Array) -> Array:
        return self._by_autodiff(w) if self._jacobian is None else _combine(self._jacobian, w)

    def row_sizes(self, v: Array) -> Array:
        if self._jacobian is None:
            return probed(self.jvp, v)
        return jnp.max(jnp.abs(self._jacobian * v[None]), axis=1)

    def column_sizes(self, w: Array) -> Array:
        if self._jacobian is None:
            return probed(self.vjp, w)
        return jnp.max(jnp.abs(self._jacobian * w[:, None]), axis=0, initial=0)

    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        eps = epsilon(diagonal)
        base = diagonal
        if hessian:
            base += smoothed(self._row_norms)
        exact, exact_rows = self._heaviest_rows(weights)
        light = weights.at[exact].set(0)
        if self._jacobian is None:
            base += smoothed(self.column_sizes(jnp.sqrt(light)) ** 2)
        base = jnp.where(base > 0, base, jnp.sqrt(eps))
        low_rank = _LowRank(base, exact_rows, weights[exact])

        def smooth_part(v: Array) -> Array:
            product = diagonal * v + (self.hessian_product(v) if hessian else 0)
            return (
                product if self._jacobian is not None else product + self.vjp(light * self.jvp(v))
            )

        def matrix(v: Array) -> Array:
            return smooth_part(v) + _combine(exact_rows, weights[exact] * (exact_rows @ v))

        def solve(
            a: Array, b: Array, accuracy: Array | float = 0, *, rows_only: bool = False
        ) -> NewtonStep:
            # Meet the exact rows first. Otherwise their huge terms would set the scale of the
            # residual, and the iteration would stop before it had looked at anything else.
            first, force = low_rank.meet(b[exact])
            if rows_only and self._jacobian is not None:
                return NewtonStep(first, force, jnp.asarray(True))
            rhs = -(a + _combine(exact_rows, force) + smooth_part(first))
            if self._jacobian is None:
                rhs -= self.vjp(light * b)
            rest, definite = conjugate_gradients(matrix, low_rank.solve, rhs, accuracy)
            dy = weights * (self.jvp(first + rest) + b)
            dy = dy.at[exact].set(force + weights[exact] * (exact_rows @ rest))
            return NewtonStep(first + rest, dy, definite)

        return solve

    def _heaviest_rows(self, weights: Array) -> tuple[Array, Array]:
        """The rows that add most to the matrix, and their gradients."""
        if self._jacobian is not None:
            return jnp.arange(weights.size), self._jacobian
        _, chosen = lax.top_k(
            weights * self.row_sizes(jnp.ones_like(self.gradient)) ** 2, MOST_EXACT_ROWS
        )
        index = jnp.arange(weights.size, dtype=chosen.dtype)
        return chosen, lax.map(lambda row: self.vjp((index == row).astype(weights.dtype)), chosen)


class _LowRank:
    """`diag(base) + RᵀWR` for a few rows R, inverted by the Woodbury identity."""

    def __init__(self, base: Array, rows: Array, weights: Array) -> None:
        self._inverse, self._rows, self._roots = 1 / base, rows, jnp.sqrt(weights)
        gram = (rows * self._inverse[None]) @ rows.T
        capacitance = self._roots[:, None] * gram * self._roots[None]
        identity = jnp.eye(len(rows), dtype=base.dtype)
        # The extra on the diagonal outweighs rounding, so that the inverse stays positive definite.
        capacitance = capacitance * (1 + 100 * epsilon(base) * identity) + identity
        self._solve_small = cholesky(capacitance) if len(rows) else lambda rhs: (rhs,)

    def meet(self, errors: Array) -> tuple[Array, Array]:
        """The v that minimises `vᵀdiag(base)v + |Rv + errors|²_W`, and `W(Rv + errors)`."""
        force = self._roots * self._solve_small(self._roots * errors)[0]
        return -self._inverse * _combine(self._rows, force), force

    def solve(self, rhs: Array) -> Array:
        plain = self._inverse * rhs
        return plain + self.meet(self._rows @ plain)[0]


def _combine(rows: Array, w: Array) -> Array:
    """`rowsᵀ w`, as a sum that fuses with its neighbours into one pass over memory."""
    if len(rows) > MOST_EXACT_ROWS:
        return rows.T @ w
    terms = [w[i] * rows[i] for i in range(len(rows))] or [jnp.zeros(rows.shape[1], rows.dtype)]
    return sum(terms[1:], terms[0])
