"""The constraints that take part in Newton's correction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.problem import Point, Problem

# The factor on a multiplier, beside its slack. To hold a constraint wrongly costs only the slack,
# but to drop one wrongly costs the multiplier over a curvature that may be small.
LEANING = 30.0
GONE = 1e-3  # what a step may leave of a multiplier or a gap that is on its way to zero


class Active(NamedTuple):
    rows: Array
    compliance: Array
    """For each row, its slack over its multiplier; or zero, if it is to hold exactly."""
    is_held: Array
    stiffness: Array
    """For each variable that is not held, its bound's multiplier over its gap."""
    force: Array
    """The Lagrangian's gradient, which the bounds bear."""
    start: Point
    """With the held variables on their bounds, and no multiplier on the rows that are left out."""


def guessed(
    problem: Problem, point: Point, here: Derivatives, row_rounding: Array, size: Array
) -> Active:
    """For Newton's method on `min(y, slack) = 0`. `size` is that of the multipliers.

    A constraint holds if its multiplier outweighs its slack, and is left out otherwise.
    """
    box, leaning = problem.box, LEANING / jnp.minimum(size, 1)
    rows = (leaning * point.y + here.rows > row_rounding) | ~problem.is_ineq
    y = jnp.where(rows, point.y, 0)
    slope = here.gradient + here.vjp(y)
    is_pressed = ~box.fixed & (box.distance_to_bound(point.x, -slope) < leaning * jnp.abs(slope))
    x = jnp.where(is_pressed, jnp.where(slope > 0, box.lower, box.upper), point.x)
    return Active(
        rows, jnp.zeros_like(y), is_pressed | box.fixed, jnp.zeros_like(x), slope, Point(x, y)
    )


def interior(problem: Problem, point: Point, here: Derivatives, row_rounding: Array) -> Active:
    """For Newton's method on `y·slack = 0`.

    That needs no guess, and stays off a bound where a function is singular. But it goes only half
    way to a constraint that is only just active.
    """
    x, y = point.x, point.y
    rows = (y > 0) | (here.rows > row_rounding) | ~problem.is_ineq
    compliance = jnp.where(problem.is_ineq & (y > 0), jnp.maximum(-here.rows, 0) / y, 0)
    slope = here.gradient + here.vjp(y)
    gaps = problem.box.distance_to_bound(x, -slope)
    is_held = problem.box.fixed | (gaps <= 0)
    return Active(
        rows, compliance, is_held, jnp.where(is_held, 0, jnp.abs(slope) / gaps), slope, point
    )


def landed(problem: Problem, active: Active, to: Point) -> Point:
    """The corrected point, with zeros for the multipliers and gaps that have all but gone."""
    box, old, towards = problem.box, active.start, -active.force
    is_closed = box.distance_to_bound(to.x, towards) < GONE * box.distance_to_bound(old.x, towards)
    x = jnp.where(is_closed, jnp.where(towards < 0, box.lower, box.upper), to.x)
    y = jnp.where((active.compliance > 0) & (to.y < GONE * old.y), 0, to.y)
    return Point(jnp.where(active.is_held, old.x, x), y)
