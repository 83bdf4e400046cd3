"""Solve with the matrix of the optimality conditions, in units that the matrix itself gives.

    K = [ H + D   Jᵀ ]      on the free variables and the active rows, where a barrier gives
        [   J    -S  ]      the bounds a stiffness D and the rows a softness S

A regularised factorisation, which redundant rows do not trouble, only preconditions. The products
with K are exact, and the residual that is left tells whether the system had a solution.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives, holding
from .._linalg.krylov import Operator, minimal_residual
from .._problem.arrays import by_precision, epsilon, joined, largest, scalar, scattered, when
from .._problem.loops import fori_loop, while_loop
from .._problem.problem import Problem
from .ground import Active, Barrier, Differentiate, Ground, conditions

BALANCING_PASSES = 4  # each halves the logarithm of the imbalance
MOST_SHIFTS = 12  # 30 to this power spans the digits of float64
ROW_WEIGHT = {"double": 1e7, "single": 1e3}  # beside a Hessian of size 1
WORST_CONDITION = {"double": 1e13, "single": 5e4}  # beyond it, rounding alone errs by a percent


class Units(NamedTuple):
    """Factors on the variables and the rows under which H and J both have entries of size 1."""

    variables: Array
    rows: Array

    @staticmethod
    def balancing(here: Derivatives, free: Array, active: Array, diagonal: Array) -> "Units":
        def measured(lengths: Array) -> tuple[Array, Array]:
            curvatures = jnp.maximum(here.hessian_sizes(lengths), diagonal * lengths)
            return lengths * curvatures, here.row_sizes(lengths)

        def balance(_: int, lengths: Array) -> Array:
            row_norms, row_sizes = measured(lengths)
            columns = lengths * here.column_sizes(jnp.where(active, 1 / _or_one(row_sizes), 0))
            sizes = jnp.maximum(row_norms / _typical(row_norms), columns)
            return lengths / jnp.sqrt(_or_one(sizes))

        lengths = fori_loop(0, BALANCING_PASSES, balance, free.astype(here.gradient.dtype))
        row_norms, row_sizes = measured(lengths)
        root = jnp.sqrt(_or_one(largest(row_norms)))
        return Units(_or_one(lengths) / root, root / _or_one(row_sizes))


def matrix(change: Callable, active: Active, barrier: Barrier | None) -> Operator:
    """K, from the change that `(dx, dy)` makes in the Lagrangian's gradient and the rows."""

    def product(v: Array) -> Array:
        dx, dy = active.parts(v)
        in_x, in_rows, _ = change(dx, dy)
        if barrier is not None:
            in_x, in_rows = in_x + barrier.diagonal * dx, in_rows - barrier.softness * dy
        return active.joined(in_x, in_rows)

    return product


class System:
    def __init__(
        self, here: Derivatives, active: Active, barrier: Barrier | None, least_shift: float
    ) -> None:
        diagonal = curvatures = jnp.zeros_like(here.gradient)
        softness = 0
        if barrier is not None:
            # In a linear programme, only the forces of the rows show what curvature is large.
            diagonal, softness = barrier.diagonal, barrier.softness
            curvatures = diagonal + here.column_sizes(barrier.y)
        units = Units.balancing(here, active.free, active.rows, curvatures)
        as_equality = by_precision(diagonal, **ROW_WEIGHT) * units.rows**2
        self._weights = jnp.where(active.rows, as_equality / (1 + softness * as_equality), 0)
        self._diagonal, self._least_shift = holding(~active.free, diagonal), least_shift
        self._here, self._active, self._barrier = here, active, barrier
        self.units = units._replace(rows=units.rows / jnp.sqrt(1 + softness * units.rows**2))
        self.factors = joined(*self.units)

    def least_squares(self, change: Callable, b: Array, enough: Array) -> tuple[Array, Array]:
        """A v with `K v` near b, and the residual. All are in the balanced units.

        The preconditioner has a shift on its diagonal, which is raised until it is definite.
        """
        factors, active, weights = self.factors, self._active, self._weights
        product = matrix(change, active, self._barrier)

        def with_shift(now: tuple) -> tuple:
            shift, count, _, found = now
            solve = self._here.factor(self._diagonal + shift / self.units.variables**2, weights)

            def precondition(r: Array) -> Array:
                step = solve(*active.parts(-r / factors), epsilon(b) ** 0.35)
                return active.joined(step.dx, step.dy) / factors

            def iterate(_: tuple) -> tuple[Array, Array]:
                return minimal_residual(
                    lambda v: factors * product(factors * v), precondition, b, enough
                )

            will_do = solve(scattered(self._diagonal), jnp.zeros_like(weights), 0.1).definite
            will_do |= count >= MOST_SHIFTS
            return 30 * shift, count + 1, will_do, when(will_do, iterate, found)

        first = scalar(self._least_shift, b), jnp.int32(0), jnp.asarray(False), (b, b)
        return while_loop(lambda now: ~now[2], with_shift, first)[3]


def solve_or_probe(
    differentiate: Differentiate,
    problem: Problem,
    ground: Ground,
    barrier: Barrier | None,
    b: Array,
    probes: Array,
) -> tuple[Array, Array]:
    """The v with `K v = b`, or NaN if there is none. Or, if it `probes`, the second result.

    That marks the variables that can move without K noticing, as where a minimum is not isolated.
    The two are one function so that they are compiled once.
    """
    (point, _, active, _), n = ground, ground.point.x.size
    system = System(differentiate(problem, point), active, barrier, least_shift=epsilon(b))
    change = jax.linearize(partial(conditions, problem), point.x, point.y)[1]

    b = system.factors * active.joined(*active.parts(b))
    size, probe = largest(b), active.joined(scattered(point.x), jnp.zeros_like(point.y))
    enough = jnp.where(probes, scalar(epsilon(b) ** 0.5 / 2, b), 4 * epsilon(b))
    v, left = system.least_squares(change, jnp.where(probes, probe, b / size), enough)

    found = jnp.where(largest(left) <= _allowed_residual(v), size * system.factors * v, jnp.nan)
    return jnp.where(size == 0, 0, found), _undetermined(v[:n], left[:n])


def _undetermined(move: Array, left: Array) -> Array:
    """From the answer to a probe, and its residual."""
    is_singular = ~(largest(left) <= _allowed_residual(move))
    is_nearly = largest(move) > by_precision(move, **WORST_CONDITION)
    loose = jnp.abs(jnp.where(is_singular, left, move))
    return (is_singular | is_nearly) & ~(loose <= largest(loose) / 100)


def _allowed_residual(v: Array) -> Array:
    """For a right side of size 1. It is well below 1, however large v is."""
    return jnp.minimum(epsilon(v) ** 0.5 + 30 * epsilon(v) * largest(v), 1e-2)


def _typical(sizes: Array) -> Array:
    """The geometric mean of those above zero. The largest may be so only by its units."""
    count = jnp.sum((sizes > 0).astype(sizes.dtype))
    return jnp.exp(jnp.sum(jnp.log(_or_one(sizes))) / _or_one(count))


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
