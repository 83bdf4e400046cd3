"""Preconditioned conjugate gradients, which notice a matrix that is not positive definite."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Operator = Callable[[Array], Array]


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array
    """The residual's square, in the preconditioner's norm."""
    definite: Array
    steps: Array


def conjugate_gradients(
    matrix: Operator, precondition: Operator, rhs: Array, accuracy: Array | float, most: int
) -> tuple[Array, Array]:
    """An approximate solution, and whether every direction met had positive curvature.

    JAX's own `cg` does not report curvature, which decides whether a Newton step can be used.
    """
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
    last = lax.while_loop(unfinished, iterate, first)
    return last.solution, last.definite
