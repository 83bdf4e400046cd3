"""Models of the Lagrangian's Hessian, from the changes that steps make in its gradient.

Both take the BFGS update with Powell's damping, which keeps them positive definite. A blank one,
all zeros, stands for the identity.
"""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.arrays import all_finite, scattered, select
from .._problem.loops import on_the_mesh

LEAST_CURVATURE = 0.2  # Powell's: along a step, as a part of what the model had there
LEAST_KEPT = 0.7  # of the old matrix in one update, so that one flat step cannot erase it
TILT = 0.1  # beside the identity: enough to break a symmetry, and too little to mislead
PAIRS = 8  # each costs two solves with the sparse factor in every step


class Model(eqx.Module):
    """Of the part of the Hessian that is not known. It has a `matrix`, a `low_rank()` or both."""

    @abstractmethod
    def updated(self, step: Array, change: Array, known: Array) -> Self:
        """So that its product with `step` is `change`. That of the known part is `known`."""

    @abstractmethod
    def rescaled(self, lengths: Array, factor: Array) -> Self:
        """For the variables `x / lengths`, and `factor` times the Lagrangian."""

    def blank(self) -> Self:
        return jax.tree.map(jnp.zeros_like, self)


class Bfgs(Model):
    """Of the whole Hessian."""

    @abstractmethod
    def product(self, v: Array) -> Array: ...

    @property
    @abstractmethod
    def is_blank(self) -> Array: ...

    @abstractmethod
    def _with_pair(self, step: Array, change: Array) -> Self: ...

    def updated(self, step: Array, change: Array, known: Array | float = 0) -> Self:
        """As nearly as definiteness allows."""
        pushed, seen = self.product(step), jnp.sum(step * change)
        expected = jnp.sum(step * pushed)
        # The identity is only a guess, so any curvature at all outweighs it.
        is_damped = seen <= jnp.where(self.is_blank, 1e-6, LEAST_CURVATURE) * expected
        share = jnp.where(is_damped, (1 - LEAST_CURVATURE) * expected / (expected - seen), 1)
        change = share * change + (1 - share) * pushed
        is_usable = all_finite(change) & (jnp.sum(step * change) > 0)
        return select(is_usable, self._with_pair(step, change), self)


class FullModel(Bfgs):
    entries: Array

    @staticmethod
    def of_size(n: int, dtype: Any) -> Model:
        zeros: Any = np.zeros((n, n), dtype)
        return FullModel(zeros)

    @property
    def is_blank(self) -> Array:
        return ~(self.entries[0, 0] > 0)

    @property
    def matrix(self) -> Array:
        # A first step that kept a problem's symmetry could lead to a saddle point, unseen.
        tilt = scattered(self.entries[0])
        tilt = jnp.where(self.is_blank, TILT / len(tilt), 0) * tilt[:, None] * tilt[None]
        return self._or_identity(1) + tilt

    def product(self, v: Array) -> Array:
        return jnp.sum(self.matrix * v[None], axis=1)

    def rescaled(self, lengths: Array, factor: Array) -> "FullModel":
        return FullModel(self.entries * (factor * lengths[:, None]) * lengths[None])

    def _with_pair(self, step: Array, change: Array) -> "FullModel":
        seen = jnp.sum(step * change)
        matrix = self._or_identity(seen / jnp.sum(step**2))
        pushed = jnp.sum(matrix * step[None], axis=1)
        expected = jnp.sum(step * pushed)
        gained, lost = change / jnp.sqrt(seen), pushed / jnp.sqrt(expected)
        # The update is slow to undo too much curvature, so an excess here lowers it everywhere.
        kept = jnp.clip(seen / expected, LEAST_KEPT, 1) * (matrix - lost[:, None] * lost[None])
        new = kept + gained[:, None] * gained[None]
        return FullModel(jnp.where(all_finite(gained, lost), new, 0))

    def _or_identity(self, size: Array | float) -> Array:
        identity = jnp.eye(len(self.entries), dtype=self.entries.dtype)
        return jnp.where(self.is_blank, size * identity, self.entries)


class LimitedModel(Bfgs):
    """The latest pairs, oldest first, applied to a multiple of the identity."""

    steps: Array
    changes: Array

    @staticmethod
    def of_size(n: int, dtype: Any) -> Model:
        zeros: Any = np.zeros((PAIRS, n), dtype)
        return LimitedModel(zeros, zeros)

    @property
    def is_blank(self) -> Array:
        return ~(jnp.sum(self.steps[-1] * self.changes[-1]) > 0)

    def low_rank(self) -> "LowRank":
        steps, changes = self.steps, self.changes
        seen = jnp.sum(steps * changes, axis=1)
        size = jnp.where(self.is_blank, 1, seen[-1] / jnp.sum(steps[-1] ** 2))
        gained = changes * jnp.where(seen > 0, lax.rsqrt(seen), 0)[:, None]

        def add_pair(lost: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            k, step = pair
            is_older = jnp.arange(PAIRS)[:, None] < k
            pushed = LowRank(size, jnp.where(is_older, gained, 0), lost).product(step)
            expected = jnp.sum(step * pushed)
            own = jnp.where(expected > 0, pushed * lax.rsqrt(expected), 0)
            return jnp.where(jnp.arange(PAIRS)[:, None] == k, own[None], lost), None

        lost = lax.scan(add_pair, on_the_mesh(jnp.zeros_like(steps)), (jnp.arange(PAIRS), steps))[0]
        return LowRank(size, gained, lost)

    def product(self, v: Array) -> Array:
        return self.low_rank().product(v)

    def rescaled(self, lengths: Array, factor: Array) -> "LimitedModel":
        return LimitedModel(self.steps / lengths[None], self.changes * (factor * lengths[None]))

    def _with_pair(self, step: Array, change: Array) -> "LimitedModel":
        return LimitedModel(
            jnp.concatenate([self.steps[1:], step[None]]),
            jnp.concatenate([self.changes[1:], change[None]]),
        )


class LowRank(eqx.Module):
    """`size·I + gainedᵀ gained - lostᵀ lost`."""

    size: Array
    gained: Array
    lost: Array

    def product(self, v: Array) -> Array:
        def through(rows: Array) -> Array:
            return (rows @ v) @ rows

        return self.size * v + through(self.gained) - through(self.lost)
