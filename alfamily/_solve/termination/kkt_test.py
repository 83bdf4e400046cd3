"""The residuals of the optimality conditions, and the targets that a method aims at.

A point that meets them is handed to `polish.py`, which decides on `success`. They only save that
dearer test at every step, and keep the residuals small in the user's units too.

Everything here is in the user's units. With r = ∇f + Jᵀy less the bounds' multipliers:

    feasibility       each violation <= tol, or <= rounding
    stationarity      |r_j| <= tol·max(1, the largest term of r_j) + rounding
    complementarity   y_i·slack_i <= tol·max(1, y_i·the largest term of row i) + rounding

So no variable's slope loosens the test for another. No size counts for more than |∇f|, or huge
multipliers would pass anything. The 1 would pass any start of a problem whose gradient is small
only because of its units, so each test is also made, `UNIT_FREE` times looser, in the problem's
own sizes.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._methods.interface import Targets
from ..._problem.arrays import (
    all_finite,
    epsilon,
    finite_or_zero,
    joined,
    largest,
    select,
)
from ..._problem.problem import Point, Problem, Scale

UNIT_FREE = 10.0  # so that a well-scaled problem is judged by the absolute test alone
UNIT_FREE_ROWS = 1e3  # likewise for the rows, whose sizes are less well known
ROUNDING = 4.0  # units in the last place, of x and of each term of r
CANCELLATION = 25.0  # by which the rounding inside a function may exceed that of its terms
FAR_ABOVE = 1e3  # a slope so far above its limit and its rounding needs no closer look at either
NEAR_BOUND = 0.1  # a bound gets a multiplier only within this fraction of the variable's length


class Residuals(eqx.Module):
    """How far a point is from the optimality conditions, in the user's units."""

    feasibility: Array
    """The largest violation of a constraint."""
    stationarity: Array
    """The largest entry of the Lagrangian's gradient."""
    complementarity: Array
    """The largest product of a multiplier and the slack of its inequality or bound."""


class Assessment(NamedTuple):
    fun: Array
    residuals: Residuals
    bound_force: Array
    """The lower bounds' multipliers less the upper bounds'."""
    has_slope: Array
    """For each row, whether x can change it. If not, its multiplier means nothing."""
    finite: Array
    violation: Array
    """The largest, where one that is at its own limit counts as `tol`."""
    feasible: Array
    error: Array
    """The largest ratio of a residual to what the test allows."""
    may_be_noise: Array
    """Whether rounding could be all that is left of the gradient."""
    margin: Array
    """The change in f that counts as none. A constant in f adds only its rounding error to it."""
    targets: Targets

    @property
    def converged(self) -> Array:
        return self.finite & self.feasible & (self.error <= 1)


def assess(
    problem: Problem,
    sizes: Scale,
    point: Point,
    here: Derivatives,
    tol: Array,
    margin: float = 1,
    is_rounded: Array | bool = False,
) -> Assessment:
    """At a point of a scaled problem. `sizes` is as in `Settings`.

    `margin` makes the test of complementarity stricter.
    """
    scale = problem.scale
    assert scale is not None
    to_user = 1 / (scale.objective * scale.variables)
    x, fun = point.x * scale.variables, here.objective / scale.objective
    rows = here.rows / scale.rows
    gradient = jnp.where(problem.box.fixed, 0, here.gradient * to_user)
    slope = (here.gradient + here.vjp(point.y)) * to_user

    length = typical_length(sizes, x)
    to_bound = problem.box.distance_to_bound(point.x, -slope) * scale.variables
    at_bound = to_bound <= NEAR_BOUND * length
    stationarity, bound_force = jnp.where(at_bound, 0, slope), jnp.where(at_bound, slope, 0)
    to_bound = jnp.where(at_bound, to_bound, 0)

    steepest = jnp.maximum(1, largest(gradient))
    own_size = jnp.maximum(jnp.minimum(1, 1 / sizes.objective), largest(gradient * length))
    own_size *= UNIT_FREE
    rounding = ROUNDING * epsilon(x)

    forces = here.column_sizes(point.y) * to_user
    size = jnp.clip(jnp.maximum(jnp.abs(gradient), forces), 1, steepest)
    gradient_limit = tol * jnp.minimum(size, own_size / length)
    loosest = tol * jnp.minimum(steepest, own_size / length)
    # The argument of a kink has a rounding error even where x is zero.
    blurred = select(is_rounded, length / scale.variables, point.x)
    bent = _hessian_terms(here, blurred, stationarity / to_user, loosest / to_user)
    noise = rounding * (bent * to_user + forces)

    row_terms = here.row_sizes(jnp.abs(point.x) + epsilon(x)) / scale.rows
    row_limit = tol * jnp.minimum(1, UNIT_FREE_ROWS * jnp.maximum(1 / sizes.rows, row_terms))
    violations = jnp.abs(problem.violations(rows))
    # Far out, rounding would cover any violation, even that of rows which contradict each other.
    row_rounding = jnp.minimum(rounding * row_terms, jnp.sqrt(tol) * jnp.maximum(1, 1 / sizes.rows))
    row_limit = jnp.maximum(row_limit, row_rounding)
    row_error = largest(violations / row_limit)

    def product_limit(terms: Array) -> Array:
        limit = tol / margin * jnp.minimum(jnp.clip(terms, 1, steepest), own_size)
        return limit + rounding * terms

    y = jnp.where(row_terms > 0, point.y * scale.rows / scale.objective, 0)
    products, on_rows = (y * rows)[: problem.n_ineq], product_limit(jnp.abs(y) * row_terms)
    on_bounds = product_limit(jnp.abs(slope * x))

    error = largest(
        stationarity / (gradient_limit + noise),
        bound_force * to_bound / (on_bounds + noise * to_bound),
        products / on_rows[: problem.n_ineq],
        row_error,
    )
    least_product = jnp.min(joined(on_rows[: problem.n_ineq], on_bounds))
    size_of_f = jnp.minimum(own_size, UNIT_FREE * steepest)
    if problem.functions.loss is not None:  # no constant is in it, so its own size counts
        size_of_f = jnp.minimum(size_of_f, fun + epsilon(x) * size_of_f)
    return Assessment(
        fun=fun,
        residuals=Residuals(
            largest(violations), largest(stationarity), largest(bound_force * to_bound, products)
        ),
        bound_force=bound_force,
        has_slope=row_terms > 0,
        finite=all_finite(fun, rows, slope, x),
        violation=tol * row_error,
        feasible=row_error <= 1,
        error=error,
        may_be_noise=largest(stationarity / (loosest + CANCELLATION * noise)) <= 1,
        margin=finite_or_zero(tol * size_of_f + rounding * jnp.abs(fun)),
        targets=Targets(
            feasibility=row_limit * scale.rows,
            stationarity=gradient_limit / to_user,
            complementarity=on_rows * scale.objective,
            least_product=least_product * scale.objective,
            are_met=(error <= 1) & (largest(violations) <= tol),
        ),
    )


def _hessian_terms(here: Derivatives, x: Array, slope: Array, allowed: Array) -> Array:
    """The largest `|H_ij x_j|` in each row; or zeros, if their rounding is far below the slope."""

    def may_matter() -> Array:
        most = CANCELLATION * ROUNDING * epsilon(x) * largest(here.hessian_row_norms()) * largest(x)
        return largest(slope) <= FAR_ABOVE * (largest(allowed) + most)

    return here.if_wanted(may_matter, lambda: here.hessian_sizes(x))


def typical_length(sizes: Scale, x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), jnp.minimum(sizes.variables, 1))
