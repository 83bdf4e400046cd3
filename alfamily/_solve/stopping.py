"""The stopping test: the one place that decides what `success` means.

Everything here is in the user's units. With r = ∇f + Jᵀy less the bounds' multipliers:

    feasibility       each violation <= tol
    stationarity      |r_j| <= tol·max(1, |∇f|) + rounding
    complementarity   each multiplier times its constraint's slack <= tol·max(1, |∇f|) + rounding

The 1 in these would pass any start of a problem whose gradient is small only because of its
units. So each test is also made, `UNIT_FREE` times looser, in the problem's own sizes.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._methods.interface import Targets
from .._problem.arrays import all_finite, by_precision, epsilon, largest
from .._problem.problem import Point, Problem, Scale

UNIT_FREE = 10.0
UNIT_FREE_ROWS = 1e3
ROUNDING = 4.0  # units in the last place, of x and of each term of r
MOST_ROUNDING = (500.0, 30.0)  # the allowance's limit in multiples of tol, in float64 and float32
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
    finite: Array
    feasible: Array
    error: Array
    """The largest ratio of a residual to what the test allows."""
    targets: Targets

    @property
    def converged(self) -> Array:
        return self.finite & self.feasible & (self.error <= 1)


def assess(
    problem: Problem, sizes: Scale, point: Point, here: Derivatives, tol: Array, margin: float = 1
) -> Assessment:
    """Apply the test at a point of a scaled problem. `sizes` is the scale of the user's start.

    `margin` makes the test of complementarity stricter.
    """
    scale = problem.scale
    assert scale is not None
    to_user = 1 / (scale.objective * scale.variables)
    x, fun, rows = (
        point.x * scale.variables,
        here.objective / scale.objective,
        here.rows / scale.rows,
    )
    gradient = here.gradient * to_user
    slope = (here.gradient + here.pull(point.y)) * to_user

    length = typical_length(sizes, x)
    per_length = 1 / length
    room = problem.box.room(point.x, -slope) * scale.variables
    at_bound = room <= NEAR_BOUND * length
    stationarity = jnp.where(at_bound, 0, slope)
    bound_products = jnp.where(at_bound, slope * room, 0)
    products = (point.y * here.rows)[: problem.n_ineq] / scale.objective
    violations = jnp.abs(problem.violations(rows))

    gradient = jnp.where(problem.box.fixed, 0, gradient)
    users_size = jnp.maximum(1, largest(gradient))
    variation = largest(gradient * length)
    own_size = UNIT_FREE * jnp.maximum(jnp.minimum(1, 1 / sizes.objective), variation)
    gradient_limit = tol * jnp.minimum(users_size, own_size * per_length)
    product_limit = tol / margin * jnp.minimum(users_size, own_size)
    row_limit = tol * jnp.minimum(1, UNIT_FREE_ROWS / sizes.rows)

    rounding = ROUNDING * epsilon(x)
    most = tol * by_precision(x, double=MOST_ROUNDING[0], single=MOST_ROUNDING[1])
    in_gradient = rounding * (here.hessian_sizes(point.x) + here.column_sizes(point.y)) * to_user
    gradient_slack = jnp.minimum(in_gradient, most * jnp.maximum(users_size, per_length))
    product_slack = jnp.minimum(rounding * variation, most * users_size)

    error = largest(
        stationarity / (gradient_limit + gradient_slack),
        bound_products
        / (product_limit + product_slack + gradient_slack * jnp.where(at_bound, room, 0)),
        products / (product_limit + product_slack),
        violations / row_limit,
    )
    return Assessment(
        fun=fun,
        residuals=Residuals(
            largest(violations), largest(stationarity), largest(bound_products, products)
        ),
        bound_force=jnp.where(at_bound, slope, 0),
        finite=all_finite(fun, rows, slope, x),
        feasible=largest(violations) <= tol,
        error=error,
        targets=Targets(
            row_limit * scale.rows,
            gradient_limit * (scale.objective * scale.variables),
            product_limit * scale.objective,
            error <= 1,
        ),
    )


def typical_length(sizes: Scale, x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), jnp.minimum(sizes.variables, 1))


def violation_slope(problem: Problem, x: Array, here: Derivatives) -> Array:
    """Zero at a stationary point of the sum of squared violations, over the box.

    It is the fraction of that sum which the best move of one variable, by up to its own size,
    would remove to first order.
    """
    violations = problem.violations(here.rows)
    slope = here.pull(violations)
    move = jnp.minimum(problem.box.room(x, -slope), jnp.maximum(1, jnp.abs(x)))
    return largest(slope * move) / jnp.sum(violations**2)
