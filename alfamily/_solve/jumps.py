"""Tell whether a run has met a kink, from the user's own functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.arrays import by_precision, epsilon, largest, scattered, when
from .._problem.problem import Point, Problem

LEAST_JUMP = 1e-2  # in the scaled Lagrangian's slope
SHORT = 0.3  # a step, beside the variables' size
MOST_JUMPS = 7  # as `Jumps` counts them
NEARBY = {"double": 1e-4, "single": 1e-3}  # of the variables' size


class Jumps(NamedTuple):
    """Counts the short steps whose change in the Lagrangian's gradient H does not explain."""

    x: Array
    slope: Array
    """At x, under the multipliers of the point that follows it."""
    tally: Array

    @staticmethod
    def none(x: Array) -> "Jumps":
        return Jumps(x, x, jnp.int32(0))

    def at(self, point: Point, here: Derivatives) -> Array:
        """A smooth step takes one off."""
        step = point.x - self.x
        expected = here.hessian_product(step)
        surprise = largest(here.gradient + here.pull(point.y) - self.slope - expected)
        least = 3 * largest(expected) + LEAST_JUMP * jnp.maximum(1, largest(here.gradient))
        is_jump = (surprise > least) & (largest(step) < SHORT * jnp.maximum(1, largest(point.x)))
        tally = jnp.where(is_jump, self.tally + 2, jnp.maximum(self.tally - 1, 0))
        return jnp.where(largest(step) > 0, tally, self.tally)


def is_near_a_kink(problem: Problem, point: Point, here: Derivatives, wanted: Array) -> Array:
    """Whether the Lagrangian's slope jumps nearby.

    If so its fourth difference is about as large as its second, and otherwise far smaller.
    """
    x, y, box = point.x, point.y, problem.box
    distance = by_precision(x, **NEARBY)
    move = distance * scattered(x) * jnp.maximum(1, jnp.abs(x))
    move = jnp.where(jnp.minimum(x - box.lower, box.upper - x) > 8 * jnp.abs(move), move, 0)

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        objective, rows = problem.values(x + term[0] * move)
        change = objective - here.objective + jnp.sum(y * (rows - here.rows))
        return total + term[1] * change, None

    weights = jnp.array([[0, 1], [1, -4], [1, -4], [0, 1]], x.dtype)
    terms, none = (jnp.array([-2, -1, 1, 2], x.dtype), weights), jnp.zeros(2, x.dtype)
    second, fourth = jnp.abs(when(wanted, lambda total: jax.lax.scan(add, total, terms)[0], none))
    size = jnp.abs(here.objective) + largest(here.gradient * x) + jnp.sum(jnp.abs(y * here.rows))
    noise = 30 * epsilon(x) * (size + jnp.sum(jnp.abs(y) * here.row_sizes(x)))
    return fourth > LEAST_JUMP * distance + noise + second / 10
