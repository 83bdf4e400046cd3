"""What must hold, beside the stopping test, before a point counts as a minimum of f or of the
violation."""

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import epsilon, finite_or_zero, largest
from ..._problem.problem import Point, Problem
from .kkt_test import CANCELLATION, UNIT_FREE, Assessment

FLAT = 1e-2  # of the fall in f that a move is known to bring: the derivatives miss it
FAR = 1e-2  # of a variable's size; a shorter move is within the answer's error


def owed(problem: Problem, y: Array, rows: Array) -> Array:
    """The most by which violations may have lowered f: twice what the multipliers predict."""
    return 2 * jnp.sum(jnp.abs(y * problem.violations(rows)))


def rounding_of_f(here: Derivatives, x: Array) -> Array:
    return CANCELLATION * epsilon(x) * (here.quadratic_terms(x) + jnp.abs(here.objective))


def is_plateau(
    problem: Problem, point: Point, here: Derivatives, kkt: Assessment, other_x: Array, fall: Array
) -> Array:
    """Whether f is lower by `fall` at a feasible point, and flat here on some axis towards it.

    A gradient of zero then shows nothing. `fall` alone is in the user's units.
    """
    assert problem.scale is not None
    move = jnp.abs(other_x - point.x)
    slopes = here.gradient_terms(point.y) + here.hessian_sizes(move)
    change = move * slopes / problem.scale.objective
    is_flat = (move > FAR * jnp.maximum(1, jnp.abs(point.x))) & (change < FLAT * fall)
    return (fall > UNIT_FREE * kkt.margin) & jnp.any(is_flat[: problem.functions.x_layout.size])


def violation_slope(problem: Problem, x: Array, here: Derivatives, far: Array | float = 0) -> Array:
    """Zero at a stationary point of the sum of squared violations, over the box.

    It is the fraction of that sum which the best move of one variable would remove, to first
    order. A variable may move by its own size, or by `far`.
    """
    violations = problem.violations(here.rows)
    slope = here.vjp(violations)
    move = jnp.maximum(jnp.maximum(1, jnp.abs(x)), far)
    return largest(slope * jnp.minimum(problem.box.distance_to_bound(x, -slope), move)) / jnp.sum(
        violations**2
    )


def is_least_violation(problem: Problem, x: Array, here: Derivatives, tol: Array) -> Array:
    """`here` has the violations as multipliers.

    A variable's size is only a guess, so it may also go as far as Newton's method would take it.
    Without second derivatives that is an overestimate, and is cut at 1 in the user's units.
    """
    assert problem.scale is not None
    violations = problem.violations(here.rows)
    columns = here.column_sizes(((violations != 0) | ~problem.is_ineq).astype(x.dtype))
    curvature = columns**2 + here.hessian_row_norms()
    far = finite_or_zero(jnp.abs(here.vjp(violations)) / curvature)
    if not problem.second_order:
        far = jnp.minimum(far, 1 / problem.scale.variables)
    return violation_slope(problem, x, here, far) <= jnp.sqrt(tol)
