"""A dense Hessian as products alone, beside a sparse Jacobian.

Conjugate gradients solve each Newton system. The preconditioner is a sparse factorisation with all
the rows, and a diagonal for the Hessian, so a long chain of rows costs no iterations.
"""

import copy
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem
from .interface import Algebra, Derivatives, NewtonSolver, NewtonStep, WithHessian
from .krylov import Operator, conjugate_gradients
from .products import ProductHessian, hessian_at, smoothed
from .sparse import Sparse


@dataclass(frozen=True)
class SparseRows(Algebra):
    name = "matrix_free"
    has_entries = False
    first_order: Sparse

    @property
    def keeps_a_factor(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.first_order.keeps_a_factor

    def differentiate(self, problem: Problem, point: Point, *, second_order: bool) -> Derivatives:
        own = problem.evaluation(_first_order, self.first_order)(point)
        return _WithProducts(own, hessian_at(problem, point)) if second_order else own

    def for_a_verdict(self, problem: Problem, point: Point, here: Derivatives) -> Derivatives:
        assert isinstance(here, _WithProducts)
        exact = copy.copy(here)
        exact.first_order = self.first_order.for_a_verdict(problem, point, here.first_order)
        return exact


def _first_order(algebra: Sparse, problem: Problem, point: Point) -> Derivatives:
    return algebra.differentiate(problem, point, second_order=False)


class _WithProducts(ProductHessian, WithHessian):
    def __init__(self, first_order: Derivatives, hessian: Operator) -> None:
        super().__init__(first_order)
        self.take_hessian(hessian)

    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        if not hessian:
            return self.first_order.factor(diagonal, weights, hessian=False)
        plain = self.first_order.factor(
            diagonal + smoothed(self._row_norms), weights, hessian=False
        )

        def smooth_part(v: Array) -> Array:
            return diagonal * v + self.hessian_product(v)

        def solve(
            a: Array, b: Array, accuracy: Array | float = 0, *, rows_only: bool = False
        ) -> NewtonStep:
            # Meet the rows first, so that their huge terms do not set the scale of the residual.
            first = plain(jnp.zeros_like(a), b)
            if rows_only:
                return first
            rest, definite = conjugate_gradients(
                lambda v: smooth_part(v) + self.vjp(weights * self.jvp(v)),
                lambda r: plain(-r, jnp.zeros_like(b)).dx,
                -(a + self.vjp(first.dy) + smooth_part(first.dx)),
                accuracy,
            )
            dy = first.dy + weights * self.jvp(rest)
            return NewtonStep(first.dx + rest, dy, definite & first.definite)

        return solve
