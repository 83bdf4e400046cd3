"""A limited-memory Hessian beside a direct factorisation, by the Woodbury identity."""

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import all_finite
from .interface import Derivatives, NewtonSolver, NewtonStep, WithHessian
from .quasi_newton import LowRank


class WithLowRank(WithHessian):
    def __init__(self, first_order: Derivatives, hessian: LowRank) -> None:
        super().__init__(first_order)
        self._hessian = hessian

    def hessian_product(self, v: Array) -> Array:
        return self._hessian.product(v)

    def hessian_sizes(self, v: Array) -> Array:
        own = self._hessian
        return jnp.abs((own.size + jnp.sum(own.gained**2 - own.lost**2, axis=0)) * v)

    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        size = self._hessian.size if hessian else 0
        plain = self.first_order.factor(diagonal + size, weights, hessian=False)
        if not hessian:
            return plain
        gained, lost = self._hessian.gained, self._hessian.lost
        rows = jnp.concatenate([gained, lost])
        signs = jnp.where(jnp.arange(len(rows)) < len(gained), 1, -1).astype(rows.dtype)
        responses = jax.lax.map(lambda row: plain(-row, jnp.zeros_like(weights)), rows)
        capacitance = jnp.diag(signs) + rows @ responses.dx.T

        def solve(a: Array, b: Array, accuracy: Array | float = 0, **_: bool) -> NewtonStep:
            step = plain(a, b)
            shares = jnp.linalg.solve(capacitance, rows @ step.dx)
            dx, dy = step.dx - shares @ responses.dx, step.dy - shares @ responses.dy
            return NewtonStep(dx, dy, step.definite & all_finite(shares))

        return solve
