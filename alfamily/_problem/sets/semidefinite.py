"""A matrix inequality."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import epsilon
from .interface import Cone

MOST_ORDER = 64  # it adds 2,080 variables and as many rows, which are all coupled


class Semidefinite(Cone):
    """The constraint that a symmetric matrix has no negative eigenvalue. Return it from `ineq`.

    Its multiplier is a `Semidefinite` too, whose matrix Y adds `-trace(Y @ matrix)` to the
    Lagrangian.

    Args:
        matrix: Any function of x, on the last two axes. Leading axes give many constraints.

    Example:
        ```python
        import jax.numpy as jnp
        import alfamily as al

        a = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        largest = al.minimize(lambda t: t, 0.0, ineq=lambda t: al.Semidefinite(t * jnp.eye(2) - a))
        assert abs(largest.x - 3) < 1e-3
        ```
    """

    matrix: Any

    def checked(self, name: str) -> Self:
        shape = self.matrix.shape
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
            raise ValueError(
                f"The al.Semidefinite at {name} needs a square matrix on its last two axes, "
                f"but has shape {shape}."
            )
        if shape[-1] > MOST_ORDER:
            raise ValueError(
                f"The al.Semidefinite at {name} has order {shape[-1]}, and the limit is "
                f"{MOST_ORDER}: the work of a step grows as its sixth power. Split it into blocks, "
                "make the variables a factor L of L @ L.T, or use a solver for convex cones."
            )
        return self

    def violation(self) -> Array:
        return -jnp.linalg.eigvalsh(self.matrix)[..., 0]

    def is_asymmetric(self) -> Array:
        """Whether any of the matrices is, in over half the digits of the largest entry of all."""
        skew = jnp.abs(self.matrix - self.matrix.mT)
        size = jnp.nanmax(jnp.abs(self.matrix), initial=0)
        return jnp.any(skew > epsilon(skew) ** 0.5 * size)

    def vector(self) -> Array:
        """The lower triangle of the symmetric part, with √2 times the entries off the diagonal."""
        i, j = np.tril_indices(self.matrix.shape[-1])
        return _times(
            self.matrix[..., i, j] + self.matrix[..., j, i], np.where(i == j, 0.5, 0.5**0.5)
        )

    @classmethod
    def of_vector(cls, vector: Array) -> Self:
        j, i = np.sort(np.indices((math.isqrt(2 * vector.shape[-1]),) * 2), axis=0)
        return cls(_times(vector[..., i * (i + 1) // 2 + j], np.where(i == j, 1, 0.5**0.5)))

    def identity(self) -> Self:
        eye = jnp.eye(self.matrix.shape[-1], dtype=self.matrix.dtype)
        return type(self)(jnp.broadcast_to(eye, self.matrix.shape))

    def squared(self) -> Self:
        return type(self)(self.matrix @ self.matrix)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        values, vectors = jnp.linalg.eigh(self.matrix, symmetrize_input=False)
        return type(self)(vectors * function(values)[..., None, :] @ vectors.mT)


def _times(array: Array, factors: np.ndarray) -> Array:
    return array * jnp.broadcast_to(factors.astype(array.dtype), array.shape)
