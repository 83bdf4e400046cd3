"""Cones as the equalities `value = root²`. These rows and the roots come last.

A point is in a cone just if it is a square. The equalities are smooth even where eigenvalues tie.
Their optimality conditions are the cone's, except that the multiplier may be outside it, so the
stopping test is given the nearest one inside. See Fukuda, Lourenço and Fukushima, "A survey on
second-order conditions for nonlinear symmetric cone programming via squared slack variables".
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import epsilon, joined
from ..layout import Layout, flatten
from .interface import Cone

ROUNDING = 10.0  # units in the last place of a value's norm: the error of its eigenvalues


class Squares:
    """The methods take and give whole vectors of variables or of rows, in the user's units."""

    def __init__(self, cones: Sequence[Cone]) -> None:
        self._kinds = [type(cone) for cone in cones]
        vectors = [jax.eval_shape(type(cone).vector, cone) for cone in cones]
        self._layout = Layout.of(vectors)
        self.size, self.count = self._layout.size, sum(math.prod(v.shape[:-1]) for v in vectors)

    def rows(self, cones: Sequence[Cone], x: Array) -> list[Array]:
        pairs = zip(cones, self._parts(x), strict=True)
        return [_weight(root) * (c.vector() - _square(type(c), root)) for c, root in pairs]

    def multipliers(self, y: Array) -> list[Cone]:
        pairs = zip(self._kinds, self._parts(y), strict=True)
        return [kind.of_vector(-_weight(own) * own) for kind, own in pairs]

    def row_multipliers(self, multipliers: Sequence[Cone]) -> list[Array]:
        return [-vector / _weight(vector) for vector in (own.vector() for own in multipliers)]

    def admissible(self, y: Array) -> Array:
        """The nearest multipliers in their cones, to within rounding. They may be scaled."""

        def inside(kind: type[Cone], y: Array) -> tuple[Array]:
            outside = _mapped(kind, lambda values: jnp.maximum(values, 0), y)
            return (jnp.where(_norm(outside) > ROUNDING * epsilon(y) * _norm(y), y - outside, y),)

        return self._changed(inside, y)[0]

    def raised(self, y: Array, amount: Array) -> Array:
        """With so much added to each eigenvalue of the multipliers."""

        def with_identity(kind: type[Cone], y: Array) -> tuple[Array]:
            return (y - amount * kind.of_vector(y).identity().vector(),)

        return self._changed(with_identity, y)[0]

    def violations(self, x: Array, rows: Array) -> Array:
        """With each cone's own violation in its rows, whatever the root."""

        def own(kind: type[Cone], rows: Array, root: Array) -> tuple[Array]:
            violation = kind.of_vector(_value(kind, root, rows)).violation()
            return (jnp.broadcast_to(jnp.maximum(violation, 0)[..., None], rows.shape),)

        return self._changed(own, rows, x)[0]

    def sizes(self, lengths: Array, row_sizes: Array, x: Array, rows: Array) -> tuple[Array, ...]:
        """One size for all of a cone's rows, which keeps its geometry, and one for its root."""

        def alike(kind: type[Cone], _: Array, sizes: Array, root: Array, rows: Array) -> tuple:
            size = jnp.max(sizes, axis=-1, keepdims=True)
            value = jnp.max(jnp.abs(_value(kind, root, rows)), axis=-1, keepdims=True)
            length = jnp.sqrt(jnp.fmax(size / _weight(root), value))
            return tuple(jnp.broadcast_to(a, rows.shape) for a in (length, size))

        return self._changed(alike, lengths, row_sizes, x, rows)

    def inside(self, x: Array, rows: Array, least: Array) -> tuple[Array, ...]:
        """x and the rows, with roots that have no eigenvalue below the `least` of their entries.

        A root has no slope along an eigenvalue of zero, so most methods would never leave one.
        """

        def rooted(kind: type[Cone], root: Array, rows: Array, least: Array) -> tuple:
            value, floor = _value(kind, root, rows), least[..., :1] ** 2
            new = _mapped(kind, lambda values: jnp.sqrt(jnp.maximum(values, floor)), value)
            new = jnp.where(jnp.isfinite(new), new, root)
            return new, _weight(new) * (value - _square(kind, new))

        return self._changed(rooted, x, rows, least)

    def nearest(self, x: Array, rows: Array, shift: Array) -> tuple[Array, ...]:
        """x and the rows, with the roots that minimise `|rows + shift|`.

        A root that does so to within rounding stays: that of a rounding error is far larger.
        """

        def rooted(kind: type[Cone], root: Array, rows: Array, shift: Array) -> tuple:
            target = _value(kind, root, rows + shift)
            new = _mapped(kind, lambda values: jnp.sqrt(jnp.maximum(values, 0)), target)
            change = _square(kind, root) - _square(kind, new)
            is_new = _norm(change) > ROUNDING * epsilon(root) * _norm(target)
            return jnp.where(is_new, new, root), rows + jnp.where(is_new, _weight(new) * change, 0)

        return self._changed(rooted, x, rows, shift)

    def _parts(self, whole: Array) -> list[Array]:
        return self._layout.unflatten(whole[whole.size - self.size :]) if self._kinds else []

    def _changed(self, change: Callable[..., tuple], *wholes: Array) -> tuple[Array, ...]:
        """`change` takes a cone's kind and its part of each vector.

        It gives new parts for the first one or two, and those vectors come back with them.
        """
        if not self.size:
            return wholes
        found = zip(*map(change, self._kinds, *map(self._parts, wholes)), strict=True)
        return tuple(
            joined(whole[: -self.size], flatten(parts, whole.dtype))
            for whole, parts in zip(wholes, found, strict=False)
        )


def _weight(vector: Any) -> float:
    """The factor on a cone's rows, so that no eigenvalue is in error by more than they are."""
    return math.sqrt(2 * vector.shape[-1])


def _square(kind: type[Cone], root: Array) -> Array:
    return kind.of_vector(root).squared().vector()


def _mapped(kind: type[Cone], function: Callable[[Array], Array], vector: Array) -> Array:
    return kind.of_vector(vector).mapped(function).vector()


def _value(kind: type[Cone], root: Array, rows: Array) -> Array:
    return rows / _weight(rows) + _square(kind, root)


def _norm(vector: Array) -> Array:
    return jnp.linalg.norm(vector, axis=-1, keepdims=True)
