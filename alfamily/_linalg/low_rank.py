"""A limited-memory Hessian beside a direct factorisation, by the Woodbury identity."""

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import all_finite
from .interface import Derivatives, NewtonSolver, NewtonStep
from .quasi_newton import LimitedModel, LowRank


class WithLowRank(Derivatives):
    def __init__(self, first_order: Derivatives, hessian: LowRank) -> None:
        self._own, self._hessian = first_order, hessian
        self.objective, self.rows = first_order.objective, first_order.rows
        self.gradient = first_order.gradient

    def push(self, v: Array) -> Array:
        return self._own.push(v)

    def pull(self, w: Array) -> Array:
        return self._own.pull(w)

    def row_sizes(self, v: Array) -> Array:
        return self._own.row_sizes(v)

    def column_sizes(self, w: Array) -> Array:
        return self._own.column_sizes(w)

    def hessian_product(self, v: Array) -> Array:
        return self._hessian.product(v)

    def hessian_sizes(self, v: Array) -> Array:
        own = self._hessian
        return jnp.abs((own.size + jnp.sum(own.gained**2 - own.lost**2, axis=0)) * v)

    def with_model(self, model: LimitedModel) -> Derivatives:
        return self._own.with_model(model)

    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        size = self._hessian.size if hessian else 0
        plain = self._own.factor(diagonal + size, weights, hessian=False)
        if not hessian:
            return plain
        gained, lost = self._hessian.gained, self._hessian.lost
        rows = jnp.concatenate([gained, lost])
        signs = jnp.where(jnp.arange(len(rows)) < len(gained), 1, -1).astype(rows.dtype)
        responses = jax.lax.map(lambda row: plain(-row, jnp.zeros_like(weights)), rows)
        capacitance = jnp.diag(signs) + rows @ responses.dx.T

        def solve(a: Array, b: Array, accuracy: Array | float = 0) -> NewtonStep:
            step = plain(a, b)
            shares = jnp.linalg.solve(capacitance, rows @ step.dx)
            dx, dy = step.dx - shares @ responses.dx, step.dy - shares @ responses.dy
            return NewtonStep(dx, dy, step.definite & all_finite(shares))

        return solve
