"""The multipliers that best explain the gradient at a given point."""

import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives, holding
from .._problem.arrays import by_precision, largest
from .._problem.problem import Point, Problem


def least_squares_multipliers(
    problem: Problem, point: Point, here: Derivatives, margin: float = 0
) -> Array:
    """Correct the active rows' multipliers to minimise the Lagrangian's projected gradient.

    An update such as `λ + ρg` multiplies the rounding error of g by the penalty; this removes it.
    If the correction does not help, as when it gives a wrong sign, the multipliers stay.
    An inequality within `margin` of its limit counts as active, whatever its multiplier.
    """
    x = point.x
    active = ~problem.is_ineq | (point.y > jnp.maximum(-here.rows, 0))
    if margin:
        active |= here.rows > -margin
    y = jnp.where(active, point.y, 0)

    def projected(y: Array) -> Array:
        return x - problem.box.clip(x - here.gradient - here.vjp(y))

    slope = here.gradient + here.vjp(y)
    held = problem.box.distance_to_bound(x, -slope) <= 0
    weights = jnp.where(active, by_precision(x, double=1e8, single=1e3), 0).astype(x.dtype)
    solve = here.factor(holding(held, jnp.ones_like(x)), weights, hessian=False)
    corrected = problem.admissible(
        y + jnp.where(active, solve(slope, jnp.zeros_like(y), 1e-4).dy, 0)
    )
    helps = largest(projected(corrected)) <= largest(projected(point.y))
    return jnp.where(helps, corrected, point.y)
