"""The rows that one update touches. All its work is on those, however many others there are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.jaxpr.varying import axes_of
from .._problem.arrays import joined
from ._values import Values


class Visit(NamedTuple):
    n_rows: int
    rows: Array | None
    """They may repeat, and `n_rows` is padding. `None` is all of them, in order."""
    values: Array
    """Each row's mean finite value, or zero where it is not seen."""
    is_seen: Array
    """Whether it has one. A row that repeats is seen only at its first place."""

    def take(self, tree: Any) -> Any:
        """These rows of each array that has an entry for every row."""
        return jax.tree.map(lambda a: entries(a, self.rows) if self._is_cut(a) else a, tree)

    def put(self, whole: Any, part: Any) -> Any:
        """The reverse of `take`, for the rows that are seen."""

        def one(whole: Any, part: Any) -> Any:
            if self.rows is None or not self._is_cut(whole):
                return part
            return whole.at[jnp.where(self.is_seen, self.rows, self.n_rows)].set(part, mode="drop")

        return jax.tree.map(one, whole, part)

    def to_every_row(self) -> "Visit":
        spread = (self.values, self.is_seen)
        blanks = tuple(jnp.zeros(self.n_rows, a.dtype) for a in spread)
        return Visit(self.n_rows, None, *self.put(blanks, spread))

    def _is_cut(self, array: Any) -> bool:
        return self.rows is not None and jnp.shape(array) == (self.n_rows,)


def visit(ineq: Values, eq: Values, n_ineq: int, n_eq: int, state: Any) -> Visit:
    """Under `shard_map`, a mean is over all the devices that share the optimiser's `state`."""
    values = jax.lax.stop_gradient(joined(ineq.values, eq.values))
    is_finite, rows = jnp.isfinite(values), rows_of(ineq, eq, n_ineq, n_eq)
    sums = jnp.where(is_finite, values, 0), is_finite.astype(values.dtype)
    sharing = tuple(axes_of((ineq, eq)) - axes_of(state))
    if rows is None:
        totals, visits = jax.lax.psum(sums, sharing) if sharing else sums
    else:
        rows, *sums = (_from_every_device(a, sharing) for a in (rows, *sums))
        order = jnp.argsort(rows, stable=True)
        firsts = order[jnp.searchsorted(rows[order], rows)]
        is_row = rows < n_ineq + n_eq
        totals, visits = (jnp.zeros_like(a).at[firsts].add(jnp.where(is_row, a, 0)) for a in sums)
    return Visit(n_ineq + n_eq, rows, totals / jnp.maximum(visits, 1), visits > 0)


def rows_of(ineq: Values, eq: Values, n_ineq: int, n_eq: int) -> Array | None:
    """Among all the rows, that of each value."""

    def among_all(given: Values, first: int, size: int) -> Array:
        rows = jnp.arange(size, dtype=jnp.int32) if given.rows is None else given.rows
        return jnp.where(rows < size, first + rows, n_ineq + n_eq)

    if ineq.rows is None and eq.rows is None:
        return None
    return joined(among_all(ineq, 0, n_ineq), among_all(eq, n_ineq, n_eq))


def entries(array: Array, rows: Array | None) -> Array:
    """`penalty` and `update` must both read through this, so that XLA makes the two reads one.

    If any read could come after the write, XLA would copy the whole array first.
    """
    return array if rows is None else jax.lax.optimization_barrier(array[rows])


def _from_every_device(vector: Array, axes: tuple[str, ...]) -> Array:
    """By a sum, whose result JAX knows to be the same on them all."""
    if not axes:
        return vector
    is_own = jnp.arange(jax.lax.axis_size(axes)) == jax.lax.axis_index(axes)
    return jax.lax.psum(jnp.where(is_own[:, None], vector[None], 0), axes).ravel()
