"""Tell whether an attempt has met a kink, from the user's own functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import by_precision, largest, scattered
from ..._problem.loops import while_loop
from ..._problem.problem import Point, Problem
from ..context import Context

LEAST_JUMP = 1e-2  # in the scaled Lagrangian's slope; less may be third-order terms
SHORT = 0.3  # a step, beside the variables' size; over a longer one any slope surprises
MOST_JUMPS = 7  # a score that takes four jumps, so that one or two are no alarm
CLEAR = 10.0  # times what the stopping test allows of a slope: a jump that matters
NEARBY = {"double": 1e-4, "single": 1e-3}  # of the variables' size: beyond a converged x's error


class Jumps(NamedTuple):
    """Counts the short steps whose change in the Lagrangian's gradient H does not explain."""

    x: Array
    slope: Array
    """At x, under the multipliers of the point that follows it."""
    score: Array

    @staticmethod
    def none(x: Array) -> "Jumps":
        return Jumps(x, x, jnp.int32(0))

    def at(self, point: Point, here: Derivatives) -> Array:
        """A smooth step takes one off."""
        step = point.x - self.x
        expected = here.hessian_product(step)
        surprise = largest(here.gradient + here.vjp(point.y) - self.slope - expected)
        least = 3 * largest(expected) + LEAST_JUMP * jnp.maximum(1, largest(here.gradient))
        is_jump = (surprise > least) & (largest(step) < SHORT * jnp.maximum(1, largest(point.x)))
        score = jnp.where(is_jump, self.score + 2, jnp.maximum(self.score - 1, 0))
        return jnp.where(largest(step) > 0, score, self.score)


def is_near_a_kink(
    context: Context, problem: Problem, point: Point, allowed: Array, wanted: Array
) -> Array:
    """Whether the Lagrangian's gradient jumps nearby, by more than is `allowed` of it.

    Its change across x grows with the distance where it is smooth, and at a kink stays the same.
    """
    x, box = point.x, problem.box
    move = by_precision(x, **NEARBY) * scattered(x) * jnp.maximum(1, jnp.abs(x))
    move = jnp.where(jnp.minimum(x - box.lower, box.upper - x) > 8 * jnp.abs(move), move, 0)

    def add_slope(now: tuple[Array, Array]) -> tuple[Array, Array]:
        index, changes = now
        side, is_far = jnp.where(index % 2 == 0, 1, -1).astype(x.dtype), index >= 2
        there = context.differentiate(
            problem, Point(x + side * jnp.where(is_far, 4, 1) * move, point.y)
        )
        slope = side * (there.gradient + there.vjp(point.y))
        return index + 1, changes + jnp.where(jnp.stack([~is_far, is_far])[:, None], slope[None], 0)

    first = jnp.int32(0), jnp.zeros((2, x.size), x.dtype)
    near, far = jnp.abs(while_loop(lambda now: wanted & (now[0] < 4), add_slope, first)[1])
    return jnp.any((far < 2 * near) & (near > CLEAR * allowed) & ~box.fixed)
