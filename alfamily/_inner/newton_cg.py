"""A trust-region Newton method on Hessian-vector products, which keeps to the bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.krylov import Operator
from .._problem.arrays import all_finite, epsilon, finite_or_zero, largest, scalar, select
from .._problem.box import Box
from .._problem.counts import Counts
from .._problem.loops import while_loop
from .._problem.options import require_count
from .interface import (
    GOOD,
    POOR,
    InnerResult,
    InnerSolver,
    Merit,
    is_binding,
    is_stationary,
    rounding,
)
from .trust_region import model_step

FLAT_STEPS = 4  # steps that gain nothing measurable, in the value or the gradient, before it stops


class _Iterate(NamedTuple):
    x: Array
    previous_x: Array
    radius: Array
    least_slope: Array
    flat_steps: Array
    steps: Array
    finished: Array


class NewtonCG(InnerSolver):
    """Trust-region Newton steps by conjugate gradients. It forms no matrix.

    Args:
        max_steps: The most Newton steps on one subproblem.
    """

    max_steps: int = 200
    order = 2

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps)

    def minimize(self, merit: Merit, box: Box, x: Array, tolerance: Array) -> InnerResult:
        def step(now: _Iterate) -> _Iterate:
            (value, gradient), derivative = jax.linearize(jax.value_and_grad(merit), now.x)
            gradient = jnp.where(box.fixed, 0, gradient)
            is_solved = is_stationary(box, now.x, gradient, tolerance)
            hessian: Operator = lambda v: finite_or_zero(derivative(v)[1])  # noqa: E731
            trial, predicted = model_step(hessian, gradient, box, now.x, now.radius, ~is_solved)

            noise = rounding(value)
            ratio = (value - merit(trial) + noise) / (predicted + noise)
            ratio = jnp.where(jnp.isfinite(ratio), ratio, -1)
            length = jnp.linalg.norm(trial - now.x)
            grown = jnp.where(ratio > GOOD, jnp.maximum(now.radius, 3 * length), now.radius)
            radius = jnp.where(ratio < POOR, length / 4, grown)

            slope = largest(jnp.where(is_binding(box, now.x, gradient), 0, gradient))
            is_flat = (predicted <= noise) & (slope > now.least_slope / 2)
            flat_steps = jnp.where(is_flat, now.flat_steps + 1, 0)
            is_stuck = (flat_steps >= FLAT_STEPS) | (radius <= epsilon(x) * largest(now.x))
            accept = ~is_solved & (ratio > 0)  # also a tie: the values may be too coarse to fall
            moved = _Iterate(
                x=jnp.where(accept, trial, now.x),
                previous_x=jnp.where(accept, now.x, now.previous_x),
                radius=radius,
                least_slope=jnp.where(
                    predicted <= noise, jnp.minimum(slope, now.least_slope), slope
                ),
                flat_steps=flat_steps,
                steps=now.steps + 1,
                finished=is_solved | is_stuck,
            )
            # The trial saw a value only. If the gradient is not finite there, go back.
            back = now._replace(
                x=now.previous_x,
                radius=jnp.linalg.norm(now.x - now.previous_x) / 4,
                steps=now.steps + 1,
            )
            return select(all_finite(gradient), moved, back._replace(finished=back.radius == 0))

        none, radius = jnp.int32(0), scalar(x.size**0.5, x)
        first = _Iterate(x, x, radius, scalar(jnp.inf, x), none, none, jnp.asarray(False))
        last = while_loop(lambda now: ~now.finished & (now.steps < self.max_steps), step, first)
        return InnerResult(last.x, last.finished, Counts.of(2 * last.steps, last.steps, last.steps))
