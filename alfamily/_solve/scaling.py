"""Choose units in which the variables, the objective and the rows are all of size about 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.interface import Algebra, Derivatives
from .._problem.arrays import by_precision, finite_or_zero, largest, scattered
from .._problem.box import Box
from .._problem.problem import Point, Problem, Scale

PUSH = 1e-2  # how far a cold start is kept from the bounds, relative to the variable's size
PROBE = 1e-2  # how far the second look at the slopes is from the start, likewise
FOLDED_QUICKLY = 200  # variables
FAR_LIMIT = 1e3  # a satisfied inequality is scaled to lie at most this far from its limit


class Survey(NamedTuple):
    """What was learnt at a start. `x` and the values are in the user's units."""

    scale: Scale
    x: Array
    rows: Array
    lagrangian_gradient: Array


def survey(
    problem: Problem, algebra: Algebra, start: Point, distance: Array, least: Array
) -> Survey:
    """Move the start inside the bounds, and read the scale off the slopes around it.

    No variable gets a size below `least`.
    """
    box = problem.box
    if start.x.size > FOLDED_QUICKLY:
        # XLA works out a constant Jacobian while compiling, very slowly. It cannot see this 1.
        one = jnp.maximum(1, jnp.minimum(distance, 1))
        problem = problem.scaled(
            Scale(jnp.full_like(start.x, one), one, jnp.full_like(start.y, one))
        )
    x = off_the_bounds(box, start.x, PUSH * distance)
    here = algebra.differentiate(problem, Point(x, start.y), second_order=False)
    lengths = jnp.maximum(variable_sizes(box, x, here), least)
    x = jnp.where(distance < 1, x, box.push_inside(x, lengths, PUSH))

    # A slope can vanish at the start by accident, so look at a point nearby as well.
    nearby = box.push_inside(x + PROBE * lengths * scattered(x), lengths, PUSH * distance)
    there = algebra.differentiate(problem, Point(nearby, start.y), second_order=False)
    free_lengths = jnp.where(box.fixed, 0, lengths)
    objective_size, row_sizes = (
        jnp.maximum(finite_or_zero(size(here)), finite_or_zero(size(there)))
        for size in (
            lambda d: largest(d.gradient * free_lengths),
            lambda d: d.row_sizes(free_lengths),
        )
    )
    row_sizes = jnp.maximum(row_sizes, finite_or_zero(jnp.abs(here.rows)) / FAR_LIMIT)
    scale = Scale(lengths, 1 / power_of_two(objective_size), 1 / power_of_two(row_sizes))
    return Survey(scale, x, here.rows, here.gradient + here.pull(start.y))


def off_the_bounds(box: Box, x: Array, fraction: Array) -> Array:
    """Move the variables that are on or beyond a bound, where functions are often singular."""
    clipped = box.clip(x)
    length = jnp.where(clipped != 0, jnp.abs(clipped), jnp.where(x != 0, jnp.abs(x), 1))
    inside = (x > box.lower) & (x < box.upper)
    return jnp.where(inside, x, box.push_inside(x, length, fraction))


def variable_sizes(box: Box, x: Array, here: Derivatives) -> Array:
    """The user's unit for each variable, unless the start shows that it is wrong.

    A variable is at least as large as its start. It is no larger than its bounds allow, nor than
    its `reach`: the move that would change one of the functions by that function's whole size.
    """
    magnitude = jnp.abs(x)
    objective_size = jnp.maximum(jnp.abs(here.objective), largest(here.gradient * magnitude))
    row_sizes = jnp.maximum(jnp.abs(here.rows), here.row_sizes(magnitude))
    sensitivity = jnp.maximum(
        finite_or_zero(jnp.abs(here.gradient) / objective_size),
        finite_or_zero(here.column_sizes(finite_or_zero(1 / row_sizes))),
    )
    reach = 1 / sensitivity
    # A start of zero says nothing, so a reach far above 1 counts, short of what rounding explains.
    distant = (x == 0) & (reach > 1e5) & (reach < by_precision(x, double=1e14, single=1e6))
    least = jnp.where(distant, reach / 1e3, magnitude)
    return power_of_two(
        jnp.minimum(jnp.maximum(least, jnp.minimum(reach, 1)), box.upper - box.lower)
    )


def power_of_two(size: Array) -> Array:
    """The power of two nearest to a size, or 1 if the size is zero."""
    extreme = by_precision(size, double=1e100, single=1e15)
    size = jnp.where(size > 0, jnp.clip(size, 1 / extreme, extreme), 1)
    return lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0)
