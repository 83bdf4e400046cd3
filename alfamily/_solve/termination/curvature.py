"""Find the direction of least curvature, which leads off a saddle point or along a plateau."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives, barrier_weight, holding
from ..._problem.arrays import (
    all_finite,
    by_precision,
    epsilon,
    finite_or_zero,
    largest,
    scalar,
    scattered,
)
from ..._problem.loops import while_loop
from ..._problem.problem import Point, Problem

INVERSE_ITERATIONS = 6  # a direction that is tried need not be exact
MOST_FACTORISATIONS = 40  # each triples the shift, so these span 19 digits
# A curvature, beside the gradient, that the rounding error of the rows' weights may hide.
FLAT = {"double": 1e-6, "single": 1e-2}
NOISE = 100.0  # units in the last place of the Hessian's largest entry
STIFF = 0.02  # a growth below this shows that no direction is flat


class LeastCurvature(NamedTuple):
    """The direction of least curvature that keeps to the active constraints."""

    direction: Array
    is_flat: Array
    """Whether that curvature is too small to be told from none, or is negative."""
    curves_down: Array


class _Iteration(NamedTuple):
    vector: Array
    solves: Array
    growth: Array
    """Of the vector in the last solve, times the shift: 1 for no curvature, and less for more."""
    is_definite: Array


def row_weights(problem: Problem, y: Array, here: Derivatives) -> tuple[Array, Array]:
    """Weights that keep a Newton step to the active rows, and the weight of an equality."""
    stiff = by_precision(y, double=1e8, single=1e4) * jnp.maximum(1, largest(y))
    # A weakly active constraint has a firmness near 1: it resists a move, but does not forbid it.
    return jnp.where(problem.is_ineq, barrier_weight(y, -here.rows, stiff), stiff), stiff


def least_curvature(
    problem: Problem, point: Point, here: Derivatives, of_violation: Array, wanted: Array
) -> LeastCurvature:
    """By inverse iteration, with the least shift that makes the matrix positive definite.

    With `of_violation`, `here` was taken with the violations as multipliers, and the matrix is
    the Hessian of half their sum of squares. One solve settles the usual case, a strict minimum.
    """
    x, y = point.x, point.y
    weights, stiff = row_weights(problem, y, here)
    weights = jnp.where(of_violation, (y != 0) | ~problem.is_ineq, weights)
    slope = here.gradient + here.vjp(y)
    diagonal = holding(
        problem.box.fixed, barrier_weight(slope, problem.box.distance_to_bound(x, -slope), stiff)
    )
    # A huge curvature, as across a rounded kink, hides that along it only by its rounding error.
    hessian_norm = largest(here.hessian_row_norms())
    size = jnp.where(of_violation, largest(y), largest(here.gradient, y))
    size = jnp.maximum(size, jnp.minimum(hessian_norm, 1))
    flat = (
        by_precision(x, **FLAT) * jnp.where(size > 0, size, 1) + NOISE * epsilon(x) * hessian_norm
    )

    def with_shift(now: tuple[Array, _Iteration]) -> tuple[Array, _Iteration]:
        attempts, shift = now[0], flat * 3 ** now[0].astype(x.dtype)
        solve = here.factor(diagonal + shift, weights)

        def iterate(now: _Iteration) -> _Iteration:
            step = solve(-now.vector, jnp.zeros_like(y), 1e-3)
            is_definite, length = step.definite & all_finite(step.dx), largest(step.dx)
            vector = jnp.where(is_definite, finite_or_zero(step.dx / length), now.vector)
            return _Iteration(vector, now.solves + 1, shift * length, is_definite)

        def goes_on(now: _Iteration) -> Array:
            return now.is_definite & (now.growth > STIFF) & (now.solves < INVERSE_ITERATIONS)

        return attempts + 1, while_loop(goes_on, iterate, first)

    def is_indefinite(now: tuple[Array, _Iteration]) -> Array:
        return wanted & ~now[1].is_definite & (now[0] < MOST_FACTORISATIONS)

    first = _Iteration(scattered(x), jnp.int32(0), scalar(1, x), jnp.asarray(True))
    untried = jnp.int32(0), first._replace(is_definite=jnp.asarray(False))
    attempts, last = while_loop(is_indefinite, with_shift, untried)
    direction = jnp.where(problem.box.fixed, 0, last.vector)
    curvature = jnp.sum(direction * here.hessian_product(direction))
    curves_down = (attempts > 1) & last.is_definite & (curvature < 0)
    return LeastCurvature(direction, wanted & (last.growth > 0.5), curves_down)
