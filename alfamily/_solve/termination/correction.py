"""Newton's correction of the optimality conditions, which is the error of a point near an answer.

Unlike a residual, it does not depend on the scale of any row or of f, and it follows that of each
variable. See Deuflhard, "Newton Methods for Nonlinear Problems", on affine invariance.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._linalg.krylov import Operator
from ..._problem.arrays import epsilon, finite_or_zero, largest, scalar, scattered, select
from ..._problem.problem import Point, Problem
from .active import Active, guessed, interior, landed
from .kkt_test import CANCELLATION, ROUNDING
from .newton_system import MOST_STEPS, Iterate, NewtonSystem, plus


class Effort(NamedTuple):
    steps: Array
    """How many corrections there have been."""
    negligible: Array
    """An f that is as good as zero."""
    is_wanted: Array
    is_quick: Array
    """Whether one regularised solve will do."""
    guesses: Array
    """Whether to guess at the active set."""
    is_last: Array
    """Whether to allow for rounding inside the rows, which their terms do not show."""


class Correction(NamedTuple):
    point: Point
    """Where it leads. It may be beyond the bounds."""
    multipliers: Array
    """The regularised step's, if they will do. With dependent rows, the others are arbitrary."""
    is_solved: Array
    """Whether it meets the linearised conditions. If not, it may be far shorter than the error."""
    is_resolved: Array
    """Whether the curvature along it is more than the rounding of H. If not, likewise."""
    has_signs: Array
    """Whether every constraint that it holds presses the right way, with `multipliers`."""
    are_rows_soft: Array
    change: Array
    """The size of the change in f that it predicts."""
    rounding: Array
    """The change that the rounding of x and of the rows would explain."""


def correction(problem: Problem, point: Point, here: Derivatives, effort: Effort) -> Correction:
    x, rounding = point.x, ROUNDING * epsilon(point.x)
    row_terms = jnp.maximum(here.row_sizes(abs(x) + epsilon(x)), abs(here.jvp(abs(x))))
    size = largest(here.gradient, point.y, jnp.minimum(here.hessian_row_norms(), 1))
    size = jnp.where(size > 0, size, 1)
    active = select(
        effort.guesses,
        guessed(problem, point, here, rounding * row_terms, size),
        interior(problem, point, here, rounding * row_terms),
    )
    system = NewtonSystem(here, _true_product(problem, point), active, size)
    curvatures, blur = here.hessian_diagonal(x), rounding * abs(x)
    in_curves = jnp.sum(curvatures * blur**2)  # what the rounding of x adds to f at a minimum
    first = _first_iterate(problem, x, system, row_terms, curvatures, in_curves, effort)
    last, plain, are_rows_soft, is_plain = system.solve(first, effort.is_wanted, effort.is_quick)

    dx, y = last.move.x, active.start.y
    new_y, plain_y = (
        problem.functions.lifting.squares.admissible(problem.admissible(y + own.move.y))
        for own in (last, plain)
    )
    plain_has_signs = _has_signs(problem, here, active, plain, plain_y)
    # Where multipliers should be zero, the regularisation alone decides their signs.
    last_has_signs = last.is_solved & _has_signs(problem, here, active, last, new_y)
    multipliers = jnp.where(last_has_signs & ~plain_has_signs, new_y, plain_y)
    bending = abs(jnp.sum(dx * here.hessian_product(dx)))
    is_curved = bending >= jnp.sum((rounding * curvatures - active.stiffness) * dx**2)
    # A fit whose terms cancel so far that f is mostly rounding may have noise for its slope.
    is_noise = problem.functions.loss is not None and (effort.negligible < here.objective) & (
        here.objective < in_curves
    )
    in_rows = jnp.linalg.norm(jnp.minimum(abs(y), abs(new_y)) * here.row_sizes(blur))
    return Correction(
        point=landed(problem, active, Point(x + dx, new_y)),
        multipliers=landed(problem, active, Point(x, multipliers)).y,
        is_solved=last.is_solved,
        is_resolved=(is_plain | is_curved | (system.true_product is not None))
        & jnp.logical_not(is_noise),
        has_signs=plain_has_signs | last_has_signs,
        are_rows_soft=are_rows_soft,
        change=abs(jnp.sum(here.gradient * dx)) + bending / 2,
        rounding=jnp.sum(blur * abs(here.gradient)) + in_curves + in_rows,
    )


def _first_iterate(
    problem: Problem,
    x: Array,
    system: NewtonSystem,
    row_terms: Array,
    curvatures: Array,
    in_curves: Array,
    effort: Effort,
) -> Iterate:
    """With the held variables moved to their bounds, and the rounding of each equation."""
    here, active, eps, no = system.here, system.active, epsilon(x), jnp.asarray(False)
    # Inside a sum of squares, the terms of the gradient are the residuals times their slopes.
    # A residual that comes out as zero is still uncertain by the rounding of x.
    in_squares = jnp.sqrt(curvatures * jnp.maximum(abs(here.objective), in_curves))
    # A slope that rounding may hide is put in, and not allowed for, so that its effect shows.
    may_hide = _may_hide_a_slope(problem, here, jnp.minimum(in_curves, effort.negligible))
    probe = jnp.where(may_hide, eps * in_squares * scattered(x, effort.steps), 0)
    in_x = jnp.maximum(here.gradient_terms(active.start.y), jnp.where(may_hide, 0, in_squares))
    in_x += eps**0.5 * largest(in_x)  # for an equation with one term, which nothing can cancel
    # Redundant rows share out their rounding, also to those whose own terms are zero.
    in_rows = row_terms + abs(here.rows) + jnp.maximum(system.row_norms(), 1) * jnp.mean(abs(x))
    in_rows *= jnp.where(effort.is_last, CANCELLATION, scalar(1, x))
    limit = Point(ROUNDING * eps * in_x, ROUNDING * eps * in_rows)

    move = Point(active.start.x - x, jnp.zeros_like(active.start.y))
    residual = Point(active.force + probe, jnp.where(active.rows, here.rows, 0))
    residual = plus(residual, 1, system._replace(true_product=None).product(move))
    return Iterate(move, residual, limit, limit, no, no)


def _may_hide_a_slope(problem: Problem, here: Derivatives, least: Array) -> Array | bool:
    """Whether a direction that seems flat must not be taken for a valley of minima.

    In float32, everyday fits have columns that are dependent to within rounding, and still have
    much to gain along them, unless f is below `least`.
    """
    if problem.functions.loss is None or least.dtype != jnp.float32:
        return False
    return here.objective > least


def _has_signs(
    problem: Problem, here: Derivatives, active: Active, step: Iterate, admissible: Array
) -> Array:
    box, y = problem.box, active.start.y + step.move.y
    # Beside a slack, a multiplier that is on its way to zero may overshoot.
    excess = jnp.where((active.compliance > 0) & (y > -active.start.y), 0, admissible - y)
    slope = jnp.where(active.is_held, step.residual.x, 0) + here.vjp(excess)
    relief = active.stiffness * step.move.x  # of a bound that is not held
    is_released = relief * active.force > active.force**2
    slope -= jnp.where(is_released, relief, 0)
    is_pressing = active.is_held & (box.distance_to_bound(active.start.x, -slope) <= 0)
    return jnp.all(box.fixed | is_pressing | (jnp.abs(slope) <= CANCELLATION * step.limit.x))


def _true_product(problem: Problem, point: Point) -> Operator | None:
    """For a fit, whose matrix squares the condition number, and leaves out some curvature.

    In float32 that stays out. The rounding of x alone would give a curved valley enough of it to
    hide the valley's length. With no matrix to precondition them, only a few variables will do.
    """
    functions = problem.functions
    is_small = 2 * point.x.size <= MOST_STEPS and not problem.n_rows
    if functions.loss is None or problem.second_order or not (problem.has_curvature or is_small):
        return None
    if not (problem.has_curvature and functions.has_second and point.x.dtype == jnp.float64):
        problem = replace(problem, functions=functions.linearised)
    return partial(problem.evaluation(_hessian_product), point)


def _hessian_product(problem: Problem, point: Point, v: Array) -> Array:
    slope = partial(jax.grad(problem.lagrangian), y=point.y)
    return finite_or_zero(jax.jvp(slope, (point.x,), (v,))[1])
