"""Sparse derivatives, and a direct factorisation on the host."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.host_call import host_call
from .._compiler.jaxpr.signature import content
from .._compiler.sparsity.colouring import Places
from .._problem.arrays import all_finite, by_precision, finite_or_zero, joined
from .._problem.problem import Point, Problem
from .._problem.tracing.sparsity import Sparsity
from .interface import Algebra, Derivatives, NewtonSolver, NewtonStep, where_defined
from .low_rank import WithLowRank

Solve = Callable[[Array], NewtonStep]
"""From the right-hand side of the whole system."""


class Sparse(Algebra):
    name = "sparse"
    keeps_a_factor = True

    def __init__(self, sparsity: Sparsity) -> None:
        self.sparsity, self.jacobian, self.hessian = sparsity, sparsity.jacobian, sparsity.hessian
        self._key = (type(self), sparsity.shape, *map(content, (*self.jacobian, *self.hessian)))

    def as_key(self) -> tuple:
        return self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparse) and other._key == self._key

    @cached_property
    def below_diagonal(self) -> np.ndarray:
        """Among the Hessian's entries."""
        return np.flatnonzero(self.hessian.rows > self.hessian.columns)

    @cached_property
    def factorisation(self) -> Any:
        from .ldl import Factorisation  # only here, since importing scipy.sparse takes a while

        return Factorisation(self.jacobian, self.hessian, *self.sparsity.shape)

    def factor(self, here: "SparseDerivatives", diagonal: Array, in_rows: Array) -> Solve:
        """With these added to the diagonal, for the variables and for the rows."""
        matrix, n = (here.hessian, here.jacobian, joined(diagonal, in_rows)), diagonal.size

        def solve(rhs: Array) -> NewtonStep:
            shapes = (jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), jax.ShapeDtypeStruct((), bool))
            step, definite = host_call(self.factorisation.solve, shapes, *matrix, rhs)
            return NewtonStep(step[:n], step[n:], definite)

        return solve

    def differentiate(self, problem: Problem, point: Point, *, second_order: bool) -> Derivatives:
        fixed = problem.box.fixed
        objective, rows, gradient, jacobian, hessian = self.sparsity.entries(
            problem, point, second_order
        )
        gradient = where_defined(fixed, gradient)
        jacobian = where_defined(fixed[self.jacobian.columns], jacobian)
        return SparseDerivatives(
            objective, rows, gradient, jacobian, finite_or_zero(hessian), all_finite(hessian), self
        )

    def for_a_verdict(self, problem: Problem, point: Point, here: Derivatives) -> Derivatives:
        """A success must not rest on the pattern alone."""
        assert isinstance(here, SparseDerivatives)
        return _WithExactVjp(**vars(here), problem=problem, x=point.x)


@jax.tree_util.register_dataclass
@dataclass
class SparseDerivatives(Derivatives):
    objective: Array
    rows: Array
    gradient: Array
    jacobian: Array
    hessian: Array
    is_finite: Array
    algebra: Sparse = field(metadata={"static": True})

    def has_finite_hessian(self) -> Array:
        return self.is_finite

    def jvp(self, v: Array) -> Array:
        return _product(self.algebra.jacobian, self.jacobian, v, self.rows)

    def vjp(self, w: Array) -> Array:
        return _product(self.algebra.jacobian.transposed, self.jacobian, w, self.gradient)

    def hessian_product(self, v: Array) -> Array:
        return _product(self.algebra.hessian, self.hessian, v, self.gradient)

    def row_sizes(self, v: Array) -> Array:
        return _sizes(self.algebra.jacobian, self.jacobian, v, self.rows)

    def column_sizes(self, w: Array) -> Array:
        return _sizes(self.algebra.jacobian.transposed, self.jacobian, w, self.gradient)

    def hessian_sizes(self, v: Array) -> Array:
        return _sizes(self.algebra.hessian, self.hessian, v, self.gradient)

    def hessian_diagonal(self, x: Array) -> Array:
        return jnp.abs(self._with_diagonal(jnp.zeros_like(x)))

    def _with_diagonal(self, diagonal: Array) -> Array:
        own = np.flatnonzero(self.algebra.hessian.rows == self.algebra.hessian.columns)
        return diagonal.at[self.algebra.hessian.rows[own]].add(self.hessian[own])

    def whole_diagonal(self, diagonal: Array, in_rows: Array, epsilon: float) -> Array:
        """That of H + diag, raised by the rounding error of adding JᵀDJ, as on the dense path."""
        diagonal = self._with_diagonal(diagonal)
        condensed = _product(
            self.algebra.jacobian.transposed, self.jacobian**2, -1 / in_rows, diagonal
        )
        return diagonal + 4 * epsilon * (jnp.abs(diagonal) + condensed)

    def with_model(self, model: Any) -> Derivatives:
        return WithLowRank(self, model.low_rank())

    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        least_weight = by_precision(weights, double=1e-100, single=1e-30)
        here = self if hessian else replace(self, hessian=jnp.zeros_like(self.hessian))
        solve = self.algebra.factor(here, diagonal, -1 / jnp.maximum(weights, least_weight))
        return lambda a, b, accuracy=0, **_: solve(-joined(a, b))


@dataclass
class _WithExactVjp(SparseDerivatives):
    problem: Problem
    x: Array

    def vjp(self, w: Array) -> Array:
        return self.problem.evaluation(_vjp)(self.x, w)


def _vjp(problem: Problem, x: Array, w: Array) -> Array:
    return where_defined(problem.box.fixed, jax.grad(lambda x: w @ problem.values(x)[1])(x))


def _product(places: Places, values: Array, v: Array, like: Array) -> Array:
    if not values.size:
        return jnp.zeros_like(like)
    terms = values * v[places.columns]
    return jnp.zeros_like(like).at[places.rows].add(terms, mode="promise_in_bounds")


def _sizes(places: Places, values: Array, v: Array, like: Array) -> Array:
    if not values.size:
        return jnp.zeros_like(like)
    terms = jnp.abs(values * v[places.columns])
    return jnp.zeros_like(like).at[places.rows].max(terms, mode="promise_in_bounds")
