"""Complementary pairs as variables `p, q >= 0`, with the rows `a = p`, `b = q` and `p·q <= τ`.

With τ = 0 no point satisfies those strictly, so a solve takes τ > 0 to learn which side of each
pair to hold at zero. The products are of p and q since those never leave their bounds. With b just
below zero, a barrier would drive a without end.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..arrays import finite_or_zero, joined
from ..layout import Layout, flatten
from .complementary import Complementary


class Products:
    """The methods take and give whole vectors of variables or of rows.

    A mask of sides, such as `held`, has a row for p and one for q.
    """

    def __init__(self, pairs: Sequence[Complementary], behind: int) -> None:
        """So many variables follow p and q, and so many rows follow their equalities."""
        self._layout, self._behind = Layout.of([pair.a for pair in pairs]), behind
        self.count = self._layout.size

    def rows(self, pairs: Sequence[Complementary], x: Array) -> tuple[Array, Array]:
        """The products, and the equalities."""
        p, q = self._sides(x)
        return p * q, _flat(pairs, x) - joined(p, q)

    def multipliers(self, y: Array) -> list[Complementary]:
        return list(map(Complementary, *map(self._layout.unflatten, self._sides(-y))))

    def row_multipliers(self, forces: Sequence[Complementary], like: Array) -> tuple[Array, Array]:
        return jnp.zeros(self.count, like.dtype), -_flat(forces, like)

    def first_point(self, x: Array, y: Array, rows: Array) -> tuple[Array, Array]:
        """With p and q at a and b. The product bears any negative force on the smaller."""
        p, q = finite_or_zero(self._sides(x) + self._sides(rows)).clip(min=0)
        pull, other = jnp.where(p < q, *self._sides(y)), jnp.maximum(p, q)
        on_products = jnp.where((pull > 0) & (other > 0), pull / other, 0)
        return self._with_sides(x, joined(p, q)), joined(on_products, y[self.count :])

    def violations(self, x: Array, rows: Array) -> Array:
        """With each pair's own violation in its product's row, whatever p and q are."""
        own = Complementary(*self._sides(x) + self._sides(rows)).violation()
        return joined(own, self._with_sides(rows, jnp.zeros(2 * self.count))[self.count :])

    def sizes(self, lengths: Array, row_sizes: Array, x: Array) -> tuple[Array, Array]:
        """p and q are as large as their rows. A product's own slope says nothing of its size."""
        own = jnp.maximum(self._sides(row_sizes), self._sides(x))
        return self._with_sides(lengths, own), joined(own[0] * own[1], row_sizes[self.count :])

    def smaller_sides(self, x: Array) -> Array:
        p, q = self._sides(x)
        return jnp.stack([p <= q, p > q])

    def holding(self, limits: Array, held: Array) -> Array:
        """Those of a `Box`, with these sides fixed at zero."""
        return jnp.stack([limits[0], self._with_sides(limits[1], jnp.where(held, 0, jnp.inf))])

    def open_pairs(
        self, held: Array, x: Array, y: Array, near: Array, allowed: Array
    ) -> tuple[Array, Array]:
        """Those with both sides `near` zero; and those of them where f falls along the held one.

        `allowed` has the slope that counts as none, for each variable. All is in scaled units.
        """
        is_open = jnp.all(self._sides(x) <= near, axis=0)
        return is_open, is_open & jnp.any(held & (self._sides(y) > self._sides(allowed)), axis=0)

    def only_products(self, rows: Array) -> Array:
        """With zeros in the other rows."""
        return joined(rows[: self.count], jnp.zeros_like(rows[self.count :]))

    def without_products(self, y: Array) -> Array:
        """The multipliers on a branch, where the products constrain nothing."""
        return y.at[: self.count].set(0)

    def _sides(self, whole: Array) -> Array:
        end = whole.size - self._behind
        return whole[end - 2 * self.count : end].reshape(2, self.count)

    def _with_sides(self, whole: Array, sides: Array) -> Array:
        end = whole.size - self._behind
        return flatten([whole[: end - sides.size], sides, whole[end:]], whole.dtype)


def _flat(pairs: Sequence[Complementary], like: Array) -> Array:
    return flatten([*(pair.a for pair in pairs), *(pair.b for pair in pairs)], like.dtype)
