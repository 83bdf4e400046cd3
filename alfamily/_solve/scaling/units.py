"""Choose units in which the variables, the objective and the rows are all of size about 1."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg.interface import Derivatives
from ..._problem.arrays import by_precision, epsilon, finite_or_zero, joined, largest, scattered
from ..._problem.box import Box
from ..._problem.problem import Point, Problem, Scale

BOUND_PUSH = 1e-2  # of a variable's size, from a cold start to the bounds: IPOPT's `bound_push`
NEARBY_STEP = 1e-2  # how far the second look at the slopes is from the start, likewise
NEGLIGIBLE = 1e-4  # a function's value, beside the way to the zeros of the others
ALIKE = 0.25  # if no variable is smaller beside the largest, all keep one unit, and their geometry
CROWD = 200  # variables; among more, each has a small share in f, and some have none by chance
FAR_LIMIT = 1e3  # the most slack after scaling; more would be lost in the barrier's rounding


class Sizes(NamedTuple):
    """What was learnt at an attempt's start, in the user's units."""

    x: Array
    lengths: Array
    objective_size: Array
    row_sizes: Array
    rows: Array
    lagrangian_gradient: Array


def first_point(box: Box, start: Point, distance: Array) -> Point:
    return Point(off_the_bounds(box, start.x, BOUND_PUSH * distance), start.y)


def sizes_at_start(
    problem: Problem, point: Point, here: Derivatives, distance: Array, least: Array, most: Array
) -> Sizes:
    """Read the sizes off the slopes at the start.

    A variable's is raised to `least`, and then cut to `most` or its own value, whichever is larger.
    """
    box = problem.box
    lengths = jnp.maximum(variable_sizes(problem, point.x, here, distance == 1), least)
    lengths = power_of_two(jnp.minimum(lengths, jnp.maximum(most, jnp.abs(point.x))))
    x = jnp.where(distance < 1, point.x, box.push_inside(point.x, lengths, BOUND_PUSH))
    slope = here.gradient + here.vjp(point.y)
    return Sizes(x, lengths, *_function_sizes(problem, lengths, here), here.rows, slope)


def nearby(box: Box, sizes: Sizes, distance: Array) -> Array:
    """A slope can vanish at the start by accident, so this point is looked at as well."""
    moved = sizes.x + NEARBY_STEP * sizes.lengths * scattered(sizes.x)
    return box.push_inside(moved, sizes.lengths, BOUND_PUSH * distance)


def chosen_scale(problem: Problem, sizes: Sizes, there: Derivatives) -> Scale:
    lengths, lifting = sizes.lengths, problem.functions.lifting
    objective_size, row_sizes = _function_sizes(problem, lengths, there)
    objective_size = jnp.maximum(sizes.objective_size, objective_size)
    row_sizes = jnp.maximum(sizes.row_sizes, row_sizes)
    row_sizes = jnp.where(row_sizes > 0, row_sizes, 1)  # a value alone may be mere rounding
    row_sizes = jnp.maximum(row_sizes, finite_or_zero(jnp.abs(sizes.rows)) / FAR_LIMIT)
    if lifting.has_sets:
        lengths, row_sizes = lifting.sizes(lengths, row_sizes, sizes.x, sizes.rows)
        lengths = power_of_two(lengths)
    return Scale(lengths, _factor_for(objective_size), _factor_for(row_sizes))


def _factor_for(size: Array) -> Array:
    """For a function. The ratio of two, which scales a multiplier, is within float32's range."""
    extreme = by_precision(size, double=jnp.inf, single=2.0**50)
    return 1 / jnp.clip(power_of_two(size), 1 / extreme, extreme)


def finer(first: Scale, second: Scale) -> Scale:
    """With the smaller of each two sizes."""
    return Scale(
        jnp.minimum(first.variables, second.variables),
        jnp.maximum(first.objective, second.objective),
        jnp.maximum(first.rows, second.rows),
    )


def for_restoring(scale: Scale, violations: Array) -> Scale:
    """Make f negligible, and weigh the rows alike, so that the violation is the user's own."""
    is_worst = jnp.abs(violations) >= largest(violations)
    common = jnp.max(jnp.where(is_worst, scale.rows, 0), initial=0)
    negligible = by_precision(common, double=2.0**-200, single=2.0**-50)
    return Scale(scale.variables, negligible * scale.objective, jnp.full_like(scale.rows, common))


def _function_sizes(problem: Problem, lengths: Array, here: Derivatives) -> tuple[Array, Array]:
    """How much f and each row change when one of the user's variables moves by its length."""
    is_users = np.arange(lengths.size) < problem.functions.x_layout.size
    free = jnp.where(is_users & ~problem.box.fixed, lengths, 0)
    return finite_or_zero(largest(here.gradient * free)), finite_or_zero(here.row_sizes(free))


def off_the_bounds(box: Box, x: Array, fraction: Array) -> Array:
    """Move the variables that are on or beyond a bound, where functions are often singular."""
    clipped = box.clip(x)
    length = jnp.where(clipped != 0, jnp.abs(clipped), jnp.where(x != 0, jnp.abs(x), 1))
    inside = (x > box.lower) & (x < box.upper)
    return jnp.where(inside, x, box.push_inside(x, length, fraction))


def variable_sizes(problem: Problem, x: Array, here: Derivatives, is_cold: Array) -> Array:
    """The user's unit for each variable, unless the start shows that it is wrong.

    A variable is at least as large as its start. It is no larger than its bounds allow, nor than
    its `span`: the move that would change one of the functions by that function's whole size.
    """
    box, magnitude, weights = problem.box, jnp.abs(x), _inverse_sizes(x, here)
    if problem.has_many_rows:
        # Along a trajectory some rows are always near zero. Units that followed them would differ
        # from link to link, and leave the chain far too soft. So only steep slopes shrink a unit.
        weights = jnp.minimum(weights, 1)
    in_objective = finite_or_zero(jnp.abs(here.gradient) * weights[-1])
    in_rows = finite_or_zero(here.column_sizes(weights[:-1]))
    span = 1 / jnp.maximum(in_objective, in_rows)
    together = 1 / jnp.maximum(x.size * in_objective, in_rows) if x.size > CROWD else span
    # A cold start of zero says nothing, so a span far above 1 counts, short of what rounding
    # explains. At an answer the slopes vanish, and every span is huge.
    distant = (together > 1e5) & (span < by_precision(x, double=1e14, single=1e6))
    distant &= is_cold & (magnitude <= 4 * epsilon(x))
    least = jnp.where(distant, together / 1e3, magnitude)
    sizes = jnp.minimum(jnp.maximum(least, jnp.minimum(span, 1)), box.upper - box.lower)
    is_alike = box.fixed | (sizes >= ALIKE * largest(sizes))
    return power_of_two(jnp.where(jnp.all(is_alike), largest(sizes), sizes))


def _inverse_sizes(x: Array, here: Derivatives) -> Array:
    """One over the size of each row and of f, or zero where that says nothing about the variables.

    A function that is zero but for rounding says no more than one that is zero. It is known by
    variables that are all but zero, and a value that is small where another function's is not.
    """

    def largest_terms(v: Array) -> Array:
        return joined(here.row_sizes(v), largest(here.gradient * v)[None])

    values = jnp.abs(joined(here.rows, here.objective[None]))
    terms, slopes = largest_terms(x), largest_terms(jnp.ones_like(x))
    sizes = jnp.maximum(values, terms)
    way = jnp.minimum(largest(finite_or_zero(sizes / jnp.where(slopes > 0, slopes, 1))), 1)
    unit = way * jnp.minimum(slopes, 1)
    is_rounding = (values < NEGLIGIBLE * unit) & (terms < 4 * epsilon(x) * unit)
    return jnp.where(is_rounding, 0, finite_or_zero(1 / sizes))


def power_of_two(size: Array) -> Array:
    """The power of two nearest to a size, or 1 if the size is zero."""
    extreme = by_precision(size, double=1e100, single=1e30)
    size = jnp.where(size > 0, jnp.clip(size, 1 / extreme, extreme), 1)
    return lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0)
