"""The bounds on the variables."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .struct import Struct


class Box(Struct):
    """Lower and upper bounds, which may be infinite.

    `limits` stacks them, with shape (2, n). A problem given no bounds has shape (0, n),
    so that all work on the bounds drops out of its kernel.
    """

    limits: Array

    @property
    def is_open(self) -> bool:
        return len(self.limits) == 0

    @property
    def lower(self) -> Array:
        return self._everywhere(-np.inf) if self.is_open else self.limits[0]

    @property
    def upper(self) -> Array:
        return self._everywhere(np.inf) if self.is_open else self.limits[1]

    @property
    def inward(self) -> Array:
        """The sign of the direction from each side into the box, as a column."""
        return jnp.asarray(np.array([[1], [-1]])[: len(self.limits)], self.limits.dtype)

    @property
    def fixed(self) -> Array:
        """The variables whose bounds leave no room, to within rounding."""
        rounding = 4 * jnp.finfo(self.limits.dtype).eps * jnp.abs(self.lower)
        return jnp.isfinite(self.lower) & (self.upper - self.lower <= rounding)

    @property
    def finite(self) -> Array:
        """The finite bounds of the variables that can move."""
        return jnp.isfinite(self.limits) & ~self.fixed[None]

    def gaps(self, x: Array) -> Array:
        """The distance from x to each finite bound, and 1 where there is none."""
        return jnp.where(self.finite, self.inward * (x[None] - self.limits), 1)

    def distance_to_bound(self, x: Array, direction: Array) -> Array:
        """How far each variable can move with the sign of `direction`."""
        return jnp.where(direction < 0, x - self.lower, self.upper - x)

    def clip(self, x: Array) -> Array:
        return x if self.is_open else jnp.clip(x, self.lower, self.upper)

    def clip_strictly(self, x: Array) -> Array:
        """Clip to just inside the bounds, so that rounding leaves no gap at zero."""
        if self.is_open:
            return x
        margin = jnp.finfo(x.dtype).eps * jnp.abs(self.limits) + 1e6 * jnp.finfo(x.dtype).tiny
        return Box(self.limits + jnp.where(self.finite, self.inward * margin, 0)).clip(x)

    def push_inside(self, x: Array, length: Array, fraction: Array | float) -> Array:
        """Keep `fraction` of `length`, or of the width if that is less, from each bound."""
        if self.is_open:
            return x
        rounding = 4 * jnp.finfo(x.dtype).eps * jnp.abs(self.clip(x))
        width = self.upper - self.lower
        margin = jnp.maximum(fraction * jnp.minimum(length, width), rounding)
        margin = jnp.minimum(margin, width / 2)
        return self.clip(jnp.clip(x, self.lower + margin, self.upper - margin))

    def _everywhere(self, value: float) -> Array:
        return jnp.full(self.limits.shape[1], value, self.limits.dtype)
