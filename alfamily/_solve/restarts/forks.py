"""The branches through an answer where both sides of some complementary pairs are zero.

If f falls along a held side, to first order, another branch may lead down. The multipliers need not
be unique, so they suggest only the first one to try. Then each of the others is tried in turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MOST_OPEN = 4  # pairs for which all the branches are tried, which are 15 more
MOST_BRANCHES = 2**MOST_OPEN  # with more pairs, each of the first ones is switched alone


class Fork(NamedTuple):
    x: Array
    held: Array
    """The sides that are held at zero on its own branch."""
    is_open: Array
    """For each pair, whether both its sides are zero."""
    falls: Array
    """Whether it is open, and f falls along its held side."""
    tried: Array

    @staticmethod
    def none(x: Array, held: Array) -> "Fork":
        no = jnp.zeros_like(held[0])
        return Fork(x, held, no, no, jnp.int32(0))

    @property
    def has_more(self) -> Array:
        count = self._count
        others = jnp.where(
            count <= MOST_OPEN, (MOST_BRANCHES - 1) >> jnp.maximum(MOST_OPEN - count, 0), count
        )
        return jnp.any(self.falls) & (
            self.tried <= jnp.where(count > 1, jnp.minimum(others, MOST_BRANCHES), 0)
        )

    def next_branch(self) -> Array:
        """The sides to hold."""
        rank = jnp.cumsum(self.is_open.astype(jnp.int32), dtype=jnp.int32) - 1
        by_bits = (self.tried >> jnp.clip(rank, 0, MOST_OPEN)) & 1 == 1
        other = self.is_open & jnp.where(self._count <= MOST_OPEN, by_bits, rank == self.tried - 1)
        return self.held ^ jnp.where(self.tried == 0, self.falls, other)[None]

    @property
    def _count(self) -> Array:
        return jnp.sum(self.is_open.astype(jnp.int32), dtype=jnp.int32)
