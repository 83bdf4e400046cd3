"""δ, the shift on the Hessian's diagonal that makes it positive definite and tames long steps."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import largest, scalar

FIRST_SHIFT = 0.3  # of the Hessian's largest entry
LEAST_FIRST_SHIFT = 1e-2
SHIFT_GROWTH = 3.0
SHIFT_DECAY = 0.5
DECAY_GAIN = 0.6  # the decay quickens while all goes well, to reach Newton's own step soon
NEGLIGIBLE_SHIFT = 1e-14
LEAST_SHARE = 1e-3
ALIKE = 0.25  # shares above this are made equal, so that a step keeps a problem's symmetries


class Damping(eqx.Module):
    shift: Array
    sufficient: Array
    """The last positive shift that gave a positive definite matrix, or zero."""
    decay: Array

    @staticmethod
    def none(like: Array) -> "Damping":
        return Damping(scalar(0, like), scalar(0, like), scalar(SHIFT_DECAY, like))

    def diagonal(self, curvatures: Array) -> Array:
        """Each variable's share of δ. One sharply curved variable must not freeze the others."""
        shares = jnp.sqrt(curvatures / largest(curvatures))
        shares = jnp.where(shares < ALIKE, shares, 1)
        return self.shift * jnp.where(largest(curvatures) > 0, jnp.maximum(shares, LEAST_SHARE), 1)

    def raised(self, hessian_size: Array) -> "Damping":
        """After a matrix that was not positive definite."""
        known = jnp.where(
            self.shift < self.sufficient / 20, self.sufficient / SHIFT_GROWTH, self.sufficient
        )
        guess = jnp.where(known > 0, known, LEAST_FIRST_SHIFT + FIRST_SHIFT * hessian_size)
        shift = jnp.maximum(SHIFT_GROWTH * self.shift, guess)
        return Damping(shift, self.sufficient, scalar(SHIFT_DECAY, shift))

    def after_step(self, was_shortened: Array, stiffness: Array) -> "Damping":
        """`stiffness` is the curvature at which the shortened step would have been a full one."""
        tamed = jnp.maximum(self.shift, jnp.where(jnp.isfinite(stiffness), stiffness, 0))
        shift = jnp.where(was_shortened, tamed, self.shift * self.decay)
        return Damping(
            shift=jnp.where(shift < NEGLIGIBLE_SHIFT, 0, shift),
            sufficient=jnp.where(self.shift > 0, self.shift, self.sufficient),
            decay=jnp.where(was_shortened, SHIFT_DECAY, self.decay * DECAY_GAIN),
        )


def curvature_along(here: Derivatives, direction: Array) -> Array:
    return jnp.abs(jnp.sum(direction * here.hessian_product(direction))) / jnp.sum(direction**2)
