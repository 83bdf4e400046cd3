"""Iterative solvers that report what went wrong: negative curvature, or a singular matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.arrays import epsilon, largest
from .._problem.loops import while_loop

Operator = Callable[[Array], Array]

MOST_ITERATIONS = 2000  # of `conjugate_gradients`; a step that is cut short still goes downhill
KEPT_DIRECTIONS, MOST_STEPS = 8, 40  # of `minimal_residual`, whose preconditioner is close


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array
    """The residual's square, in the preconditioner's norm."""
    definite: Array
    steps: Array


def conjugate_gradients(
    matrix: Operator, precondition: Operator, rhs: Array, accuracy: Array | float
) -> tuple[Array, Array]:
    """An approximate solution, and whether every direction met had positive curvature.

    JAX's own `cg` does not report curvature, which decides whether a Newton step can be used.
    """
    accuracy = jnp.maximum(accuracy, epsilon(rhs) ** 0.75)
    most = min(MOST_ITERATIONS, 10 * rhs.size)
    smoothed = precondition(rhs)
    first_energy = jnp.vdot(rhs, smoothed)

    def unfinished(now: _Iterate) -> Array:
        return now.definite & (now.energy > accuracy**2 * first_energy) & (now.steps < most)

    def iterate(now: _Iterate) -> _Iterate:
        product = matrix(now.direction)
        curvature = jnp.vdot(now.direction, product)
        length = jnp.where(curvature > 0, now.energy / curvature, 0)
        residual = now.residual - length * product
        smoothed = precondition(residual)
        energy = jnp.vdot(residual, smoothed)
        return _Iterate(
            solution=now.solution + length * now.direction,
            residual=residual,
            direction=smoothed + energy / now.energy * now.direction,
            energy=energy,
            definite=curvature > 0,
            steps=now.steps + 1,
        )

    first = _Iterate(
        jnp.zeros_like(rhs), rhs, smoothed, first_energy, jnp.isfinite(first_energy), jnp.int32(0)
    )
    last = while_loop(unfinished, iterate, first)
    return last.solution, last.definite


class _Search(NamedTuple):
    solution: Array
    residual: Array
    directions: Array
    images: Array
    """The matrix times each direction. They are orthonormal."""
    steps: Array


def minimal_residual(
    matrix: Operator, precondition: Operator, rhs: Array, enough: Array
) -> tuple[Array, Array]:
    """A solution and its residual, by generalised conjugate residuals, for a matrix of size 1.

    The first step is the preconditioner's own. Unlike JAX's `gmres`, this allows one that is itself
    iterative, and it ends cleanly on a singular matrix.
    """

    def unfinished(now: _Search) -> Array:
        return ((largest(now.residual) > enough) | (now.steps == 0)) & (now.steps < MOST_STEPS)

    def iterate(now: _Search) -> _Search:
        direction = precondition(now.residual)
        image, rounding = matrix(direction), 30 * epsilon(rhs) * jnp.linalg.norm(direction)
        overlap = jnp.sum(now.images * image[None], axis=1, keepdims=True)
        direction -= jnp.sum(overlap * now.directions, axis=0)
        image -= jnp.sum(overlap * now.images, axis=0)
        size = jnp.linalg.norm(image)
        is_new, is_first = size > rounding, now.steps == 0
        length = jnp.where(is_new, jnp.sum(image / size * now.residual) / size, 0)
        length = jnp.where(is_first, 1, length)
        # The first step does not minimise the residual, so its direction may be needed again.
        kept, slot = jnp.where(is_new & ~is_first, 1 / size, 0), now.steps % KEPT_DIRECTIONS
        return _Search(
            solution=now.solution + length * direction,
            residual=now.residual - length * image,
            directions=now.directions.at[slot].set(kept * direction),
            images=now.images.at[slot].set(kept * image),
            steps=jnp.where(is_new | is_first, now.steps + 1, MOST_STEPS),
        )

    none = jnp.zeros((KEPT_DIRECTIONS, rhs.size), rhs.dtype)
    first = _Search(jnp.zeros_like(rhs), rhs, none, none, jnp.int32(0))
    return while_loop(unfinished, iterate, first)[:2]
