"""The test of an answer, which decides on `success` for every method and back end.

A point is an answer if Newton's correction moves no variable by more than `tol` of its own size,
and f by no more than `tol` of its own.

Corrections stop shrinking at the limit of the arithmetic, and at a degenerate minimum. The point is
then an answer if it is right to √tol. If they lead nowhere even after a restart, x is taken not to
be determined, and only f and the rows are judged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import epsilon, largest
from ..attempt import Attempt
from ..context import Context
from .correction import Correction
from .kkt_test import ROUNDING, UNIT_FREE

AIM = 0.1  # of tol, while steps still help. A correction may be only half of the error
ZERO = 100.0  # units in the last place of a variable's unit: an error that is left in any zero
GROWTH = 1.5  # of the multipliers in one step. Where none exist, they at least double


class Error(NamedTuple):
    """What a correction shows."""

    length: Array
    """The largest move of a variable over its size, where one that is near zero has its unit."""
    is_exact: Array
    is_fine: Array
    """Whether it is within `tol` by that length."""
    is_about_exact: Array
    is_about_level: Array
    """Whether f is right, for a point that cannot be bettered."""
    is_level: Array
    """Whether f is right."""


class Limits(NamedTuple):
    """How sure it is that further steps would not help."""

    is_slow: Array
    """The last one did little."""
    is_spent: Array
    """So did several."""
    reach: Array
    """The length of all those that are still to come, as far as the last two show it."""
    is_lost: Array
    """They have led nowhere from a point that meets even the finer targets of a restart."""


def error_of(
    context: Context, attempt: Attempt, start: Array, here: Derivatives, newton: Correction
) -> Error:
    """`start` is the user's, in the user's units."""
    settings, tol, x, eps = attempt.settings, context.tol, attempt.point.x, epsilon(start)
    own = slice(context.problem.functions.x_layout.size)  # a cone's root may have no one value
    moves, sizes = jnp.abs(newton.point.x - x)[own], jnp.abs(x)[own]
    units = jnp.minimum(settings.lengths(x), curved_lengths(context, attempt, here))
    lengths = jnp.maximum(sizes, units[own])
    length = largest(moves / lengths)
    # Far from the origin a variable's own size says little, unless x has come as far.
    way = largest((x - start / settings.scale.variables)[own] / lengths)
    aim, fine = (part * tol * jnp.minimum(way, 1) + ROUNDING * eps for part in (AIM, 1))
    allowed = tol * jnp.abs(here.objective) + newton.rounding
    is_about_level = newton.change <= UNIT_FREE * (allowed + tol**2 * settings.size_of_f)
    # Where no multipliers exist, the estimates grow, and f nears its least no faster than x does.
    is_growing = largest(newton.point.y) > GROWTH * largest(attempt.point.y)
    coarse = jnp.where(
        is_growing, jnp.sqrt(tol) * jnp.maximum(settings.size_of_f, abs(here.objective)), 0
    )
    is_exact = jnp.all(moves <= aim * sizes + ZERO * eps) & (newton.change <= allowed + eps**4)
    is_exact |= (length <= aim) & (newton.change <= newton.rounding)  # as along a valley of minima
    return Error(
        length=length,
        is_exact=is_exact,
        is_fine=is_about_level & (length <= fine),
        is_about_exact=jnp.all(moves <= UNIT_FREE * fine * sizes),
        is_about_level=is_about_level | (newton.change <= coarse),
        is_level=newton.change <= allowed,
    )


def is_answer(newton: Correction, error: Error, limits: Limits, tol: Array) -> Array:
    is_near = error.is_about_exact | (error.is_about_level & (limits.reach <= jnp.sqrt(tol)))
    is_at_the_limit = (limits.is_slow & error.is_fine) | (limits.is_spent & is_near)
    is_small = error.is_exact | is_at_the_limit | (limits.is_lost & error.is_level)
    is_known = newton.is_solved & newton.is_resolved & (tol >= epsilon(newton.change))
    return is_small & is_known & newton.has_signs


def curved_lengths(context: Context, attempt: Attempt, here: Derivatives) -> Array:
    """The move of each variable at which its curvature outweighs every term of f.

    It limits the size of one that is near zero, where the start may have shown none.
    """
    x = attempt.point.x
    curvatures = here.hessian_diagonal(x)
    terms = largest(curvatures * x**2, here.gradient * x) + context.tol * attempt.settings.size_of_f
    return jnp.where(attempt.settings.is_rounded, jnp.inf, jnp.sqrt(terms / curvatures))
