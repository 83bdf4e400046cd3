"""Limited-memory BFGS on the free variables, with a projected line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem.arrays import all_finite, epsilon, largest, scalar, select
from .._problem.box import Box
from .._problem.counts import Counts
from .._problem.loops import while_loop
from .._problem.options import require_count
from .interface import ARMIJO, InnerResult, InnerSolver, Merit, is_binding, is_stationary, rounding

FLAT_STEPS = 30  # evaluations that gain nothing measurable before it stops


class Pairs(NamedTuple):
    """The latest changes in x and in the gradient, newest first."""

    steps: Array
    changes: Array

    def with_newest(self, step: Array, change: Array) -> "Pairs":
        return Pairs(
            *(
                jnp.concatenate([new[None], old[:-1]])
                for new, old in zip((step, change), self, strict=True)
            )
        )


def direction(pairs: Pairs, gradient: Array, free: Array, fallback: Array) -> Array:
    """The two-loop recursion on the free variables. `fallback` scales it if no pair is usable."""
    steps, changes = (jnp.where(free[None], vectors, 0) for vectors in pairs)
    products, squares = jnp.sum(steps * changes, axis=1), jnp.sum(changes**2, axis=1)
    usable = products > epsilon(gradient) * jnp.sqrt(squares * jnp.sum(steps**2, axis=1))
    inverses = jnp.where(usable, 1 / products, 0)

    def newest_first(v: Array, pair: tuple) -> tuple[Array, Array]:
        step, change, inverse = pair
        share = inverse * jnp.sum(step * v)
        return v - share * change, share

    def oldest_first(v: Array, pair: tuple) -> tuple[Array, None]:
        step, change, inverse, share = pair
        return v + (share - inverse * jnp.sum(change * v)) * step, None

    v, shares = lax.scan(newest_first, jnp.where(free, -gradient, 0), (steps, changes, inverses))
    v *= jnp.where(jnp.any(usable), (products / squares)[jnp.argmax(usable)], fallback)
    return lax.scan(oldest_first, v, (steps, changes, inverses, shares), reverse=True)[0]


class _Iterate(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    pairs: Pairs
    length: Array
    least_slope: Array
    flat_steps: Array
    evaluations: Array
    finished: Array


class LBFGS(InnerSolver):
    """A quasi-Newton method that needs first derivatives only.

    Args:
        memory: How many past steps shape the next.
        max_steps: The most evaluations on one subproblem.
    """

    memory: int = 15
    max_steps: int = 3000
    order = 1

    def __check_init__(self) -> None:
        require_count("memory", self.memory)
        require_count("max_steps", self.max_steps)

    def minimize(self, merit: Merit, box: Box, x: Array, tolerance: Array) -> InnerResult:
        def evaluate(now: _Iterate) -> _Iterate:
            free = ~is_binding(box, now.x, now.gradient)
            cautious = 1 / jnp.maximum(1, largest(now.gradient))
            trial = box.clip(
                now.x + now.length * direction(now.pairs, now.gradient, free, cautious)
            )
            value, gradient = jax.value_and_grad(merit)(trial)
            gradient = jnp.where(box.fixed, 0, gradient)

            step, noise = trial - now.x, rounding(value)
            before, after = jnp.sum(now.gradient * step), jnp.sum(gradient * step)
            # Where values differ only by rounding, the slopes tell whether the step went down.
            change = jnp.where(
                jnp.abs(value - now.value) <= noise, (before + after) / 2, value - now.value
            )
            is_first = now.evaluations == 0
            accept = all_finite(value, gradient) & (
                is_first | ((before < 0) & (change <= ARMIJO * before))
            )

            slope = largest(jnp.where(is_binding(box, trial, gradient), 0, gradient))
            gains = accept & ((change < -noise) | (slope < 0.9 * now.least_slope))
            convex = after > before
            vertex = before / (2 * (before - change))
            accepted = now._replace(
                x=trial,
                value=value,
                gradient=gradient,
                pairs=select(
                    convex, now.pairs.with_newest(step, gradient - now.gradient), now.pairs
                ),
                length=jnp.where(convex | is_first, 1, 4 * now.length),
                least_slope=jnp.where(gains, slope, now.least_slope),
            )
            rejected = now._replace(
                length=now.length * jnp.where(vertex > 0.1, jnp.minimum(vertex, 0.5), 0.1)
            )
            # Projection can turn the quasi-Newton direction uphill; steepest descent it cannot.
            rejected = select(
                before >= 0, now._replace(pairs=no_pairs, length=scalar(1, x)), rejected
            )
            flat_steps = jnp.where(gains, 0, now.flat_steps + 1)
            is_solved = accept & is_stationary(box, trial, gradient, tolerance)
            return select(accept, accepted, rejected)._replace(
                flat_steps=flat_steps,
                evaluations=now.evaluations + 1,
                finished=is_solved | (flat_steps >= FLAT_STEPS),
            )

        no_pairs = Pairs(*[jnp.zeros((self.memory, x.size), x.dtype)] * 2)
        unknown, none = scalar(jnp.inf, x), jnp.int32(0)
        first = _Iterate(
            x,
            unknown,
            jnp.zeros_like(x),
            no_pairs,
            scalar(1, x),
            unknown,
            none,
            none,
            jnp.asarray(False),
        )
        last = while_loop(
            lambda now: ~now.finished & (now.evaluations < self.max_steps), evaluate, first
        )
        return InnerResult(last.x, last.finished, Counts.of(last.evaluations, last.evaluations))
