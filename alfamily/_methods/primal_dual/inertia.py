"""The inertia correction δ, which makes the Hessian positive definite and shortens long steps."""

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import largest, scalar
from ..._problem.struct import Struct

FIRST_DELTA = 0.3  # of the Hessian's largest entry, so that the first try mostly succeeds
LEAST_FIRST_DELTA = 1e-2  # for a Hessian of zero
GROWTH = 3.0  # IPOPT has 8. Too large a δ slows the steps after it
DECAY = 0.5  # IPOPT has 1/3. Here a failed factorisation costs a whole iteration
DECAY_GAIN = 0.6  # the decay quickens while all goes well, to reach Newton's own step soon
NEGLIGIBLE_DELTA = 1e-14  # rounding, beside a scaled Hessian
LEAST_SHARE = 1e-3  # so that a variable with no curvature still gets some
ALIKE = 0.25  # shares above this are made equal, so that a step keeps a problem's symmetries


class InertiaCorrection(Struct):
    delta: Array
    sufficient: Array
    """The last positive δ that gave a positive definite matrix, or zero."""
    decay: Array

    @staticmethod
    def none(like: Array) -> "InertiaCorrection":
        return InertiaCorrection(scalar(0, like), scalar(0, like), scalar(DECAY, like))

    def diagonal(self, curvatures: Array) -> Array:
        """Each variable's share of δ. One sharply curved variable must not freeze the others."""
        shares = jnp.sqrt(curvatures / largest(curvatures))
        shares = jnp.where(shares < ALIKE, shares, 1)
        return self.delta * jnp.where(largest(curvatures) > 0, jnp.maximum(shares, LEAST_SHARE), 1)

    def raised(self, hessian_size: Array) -> "InertiaCorrection":
        """After a matrix that was not positive definite."""
        # A δ that has decayed far has served well, so less than the last sufficient one may do.
        known = jnp.where(
            self.delta < self.sufficient / 20, self.sufficient / GROWTH, self.sufficient
        )
        guess = jnp.where(known > 0, known, LEAST_FIRST_DELTA + FIRST_DELTA * hessian_size)
        delta = jnp.maximum(GROWTH * self.delta, guess)
        return InertiaCorrection(delta, self.sufficient, scalar(DECAY, delta))

    def after_step(self, was_shortened: Array, stiffness: Array) -> "InertiaCorrection":
        """`stiffness` is the curvature at which the shortened step would have been a full one."""
        tamed = jnp.maximum(self.delta, jnp.where(jnp.isfinite(stiffness), stiffness, 0))
        delta = jnp.where(was_shortened, tamed, self.delta * self.decay)
        return InertiaCorrection(
            delta=jnp.where(delta < NEGLIGIBLE_DELTA, 0, delta),
            sufficient=jnp.where(self.delta > 0, self.delta, self.sufficient),
            decay=jnp.where(was_shortened, DECAY, self.decay * DECAY_GAIN),
        )


def curvature_along(here: Derivatives, direction: Array) -> Array:
    return jnp.abs(jnp.sum(direction * here.hessian_product(direction))) / jnp.sum(direction**2)
