"""The point at which a derivative is taken, and what holds it there. All is in scaled units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.arrays import joined
from .._problem.problem import Point, Problem

Differentiate = Callable[[Problem, Point], Derivatives]


class Active(NamedTuple):
    sides: Array
    """1 for a variable that is held at its lower bound, -1 at its upper, and 0 for a free one."""
    rows: Array

    @property
    def free(self) -> Array:
        return self.sides == 0

    def joined(self, in_x: Array, in_rows: Array) -> Array:
        """As one vector, with zeros where there is no unknown."""
        return joined(jnp.where(self.free, in_x, 0), jnp.where(self.rows, in_rows, 0))

    def parts(self, v: Array) -> tuple[Array, Array]:
        v = jnp.where(joined(self.free, self.rows), v, 0)
        return v[: self.sides.size], v[self.sides.size :]


class Ground(NamedTuple):
    point: Point
    z: Array
    """The bounds' multipliers, shaped like the box's limits."""
    active: Active
    is_found: Array


class Barrier(NamedTuple):
    """On the central path, each of these multipliers times its slack is the weight.

    They are zero where there is no barrier.
    """

    weight: Array
    y: Array
    z: Array

    @property
    def stiffness(self) -> Array:
        """The rate at which a bound's multiplier falls with its slack."""
        return self.z * (self.z / self.weight)

    @property
    def diagonal(self) -> Array:
        return jnp.sum(self.stiffness, axis=0)

    @property
    def softness(self) -> Array:
        """The rate at which a row's slack falls with its multiplier."""
        y = jnp.where(self.y > 0, self.y, 1)
        return jnp.where(self.y > 0, self.weight / y / y, 0)


def conditions(problem: Problem, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The Lagrangian's gradient, the rows and f."""
    (fun, rows), pullback = jax.vjp(problem.values, x)
    return pullback((jnp.ones_like(fun), y))[0], rows, fun
