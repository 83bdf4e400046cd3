"""Solve with the matrix of the optimality conditions, in units that the matrix itself gives.

    K = [ H  Jᵀ ]      on the free variables and the active rows
        [ J  0  ]

A regularised factorisation, which redundant rows do not trouble, only preconditions. The products
with K are exact, and the residual that is left tells whether the system had a solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives, NewtonSolver, holding
from .._linalg.krylov import Operator, minimal_residual
from .._problem.arrays import by_precision, epsilon, joined, largest, scalar, scattered
from .._problem.loops import fori_loop, while_loop

BALANCING_PASSES = 4  # each halves the logarithm of the imbalance
MOST_SHIFTS = 12  # 30 to this power spans the digits of float64
ROW_WEIGHT = {"double": 1e7, "single": 1e3}  # beside a Hessian of size 1
WORST_CONDITION = {"double": 1e13, "single": 5e4}  # beyond it, rounding alone errs by a percent


class Units(NamedTuple):
    """Factors on the variables and the rows under which H and J both have entries of size 1."""

    variables: Array
    rows: Array

    @staticmethod
    def balancing(here: Derivatives, free: Array, active: Array) -> "Units":
        def measured(lengths: Array) -> tuple[Array, Array]:
            return lengths * here.hessian_sizes(lengths), here.row_sizes(lengths)

        def balance(_: int, lengths: Array) -> Array:
            row_norms, row_sizes = measured(lengths)
            columns = lengths * here.column_sizes(jnp.where(active, 1 / _or_one(row_sizes), 0))
            sizes = jnp.maximum(row_norms / _typical(row_norms), columns)
            return lengths / jnp.sqrt(_or_one(sizes))

        lengths = fori_loop(0, BALANCING_PASSES, balance, free.astype(here.gradient.dtype))
        row_norms, row_sizes = measured(lengths)
        root = jnp.sqrt(_or_one(largest(row_norms)))
        return Units(_or_one(lengths) / root, root / _or_one(row_sizes))

    @property
    def row_weights(self) -> Array:
        """Under these, a row acts as an equality."""
        return by_precision(self.rows, **ROW_WEIGHT) * self.rows**2

    def factor(
        self, here: Derivatives, diagonal: Array, weights: Array, least_shift: float
    ) -> NewtonSolver:
        """`here.factor`, with a shift on the diagonal that is raised until it is definite."""

        def shifted(shift: Array) -> NewtonSolver:
            return here.factor(diagonal + shift / self.variables**2, weights)

        def too_small(now: tuple[Array, Array]) -> Array:
            probe = shifted(now[0])(scattered(diagonal), jnp.zeros_like(weights), 0.1)
            return ~probe.definite & (now[1] < MOST_SHIFTS)

        first = scalar(least_shift, diagonal), jnp.int32(0)
        return shifted(while_loop(too_small, lambda now: (30 * now[0], now[1] + 1), first)[0])


class System:
    """Its vectors join a part for x and one for the rows, with zeros where nothing is unknown."""

    def __init__(self, here: Derivatives, free: Array, active: Array, least_shift: float) -> None:
        self.units, self.n = Units.balancing(here, free, active), free.size
        self.is_unknown, self.factors = joined(free, active), joined(*self.units)
        diagonal = holding(~free, jnp.zeros_like(here.gradient))
        weights = jnp.where(active, self.units.row_weights, 0)
        self._approximate = self.units.factor(here, diagonal, weights, least_shift)

    def joined(self, in_x: Array, in_rows: Array) -> Array:
        return jnp.where(self.is_unknown, joined(in_x, in_rows), 0)

    def parts(self, v: Array) -> tuple[Array, Array]:
        v = jnp.where(self.is_unknown, v, 0)
        return v[: self.n], v[self.n :]

    def matrix(self, change: Callable) -> Operator:
        """K, from the change that `(dx, dy)` makes in the Lagrangian's gradient and the rows."""
        return lambda v: self.joined(*change(*self.parts(v))[:2])

    def least_squares(self, matrix: Operator, b: Array, enough: Array) -> tuple[Array, Array]:
        """A v with `K v` near b, and the residual. That and `enough` are in the balanced units."""
        factors = self.factors

        def precondition(r: Array) -> Array:
            step = self._approximate(*self.parts(-r / factors), epsilon(b) ** 0.35)
            return self.joined(step.dx, step.dy) / factors

        v, residual = minimal_residual(
            lambda v: factors * matrix(factors * v), precondition, factors * b, enough
        )
        return factors * v, residual

    def solve(self, matrix: Operator, b: Array) -> Array:
        """The v with `K v = b`, or NaN if there is none."""
        b = jnp.where(self.is_unknown, b, 0)
        size = largest(self.factors * b)
        v, residual = self.least_squares(matrix, b / size, scalar(4 * epsilon(b), b))
        is_solved = largest(residual) <= _allowed_residual(v / self.factors)
        return jnp.where(size == 0, 0, jnp.where(is_solved, size * v, jnp.nan))

    def undetermined(self, matrix: Operator) -> Array:
        """The variables that can move without K noticing, as where a minimum is not isolated."""
        probe = self.joined(scattered(self.units.variables), jnp.zeros_like(self.units.rows))
        enough = scalar(epsilon(probe) ** 0.5 / 2, probe)
        v, residual = self.least_squares(matrix, probe / self.factors, enough)
        move, left = (v / self.factors)[: self.n], residual[: self.n]
        is_singular = ~(largest(left) <= _allowed_residual(move))
        is_nearly = largest(move) > by_precision(probe, **WORST_CONDITION)
        loose = jnp.abs(jnp.where(is_singular, left, move))
        return (is_singular | is_nearly) & ~(loose <= largest(loose) / 100)


def _allowed_residual(v: Array) -> Array:
    """For a right side of size 1. It is well below 1, however large v is."""
    return jnp.minimum(epsilon(v) ** 0.5 + 30 * epsilon(v) * largest(v), 1e-2)


def _typical(sizes: Array) -> Array:
    """The median of those above zero. The largest may be so only by its variable's units."""
    return _or_one(jnp.exp(jnp.nanmedian(jnp.where(sizes > 0, jnp.log(sizes), jnp.nan))))


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
