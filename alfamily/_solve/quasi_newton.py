"""What an attempt keeps in place of second derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._linalg.quasi_newton import Model
from .._problem.arrays import epsilon, select
from .._problem.problem import Point

SHORTEST_STEP = 100.0  # units in the last place of x; the change over a shorter one is rounding


class Memory(NamedTuple):
    """In the attempt's scaled units."""

    model: Model
    x: Array
    slope: Array
    """The Lagrangian's gradient at x, under the multipliers of the point that follows it.

    The known part of the Hessian is taken to act over the first half of that step as it does at x,
    and over the second as it does at the end. The first half is added here.
    """

    @staticmethod
    def leaving(model: Model, x: Array, here: Derivatives, to: Point) -> "Memory":
        slope = here.gradient + here.vjp(to.y) + here.hessian_product(to.x - x) / 2
        return Memory(model, x, slope)

    @staticmethod
    def of(model: Model, x: Array) -> "Memory":
        return Memory(model, x, jnp.full_like(x, jnp.nan))

    def at(self, point: Point, here: Derivatives) -> Model:
        """The model, with what the step to this point has shown."""
        step = point.x - self.x
        known = here.hessian_product(step)
        change = here.gradient + here.vjp(point.y) - known / 2 - self.slope
        has_moved = jnp.any(jnp.abs(step) > SHORTEST_STEP * epsilon(step) * jnp.abs(point.x))
        return select(has_moved, self.model.updated(step, change, known), self.model)
